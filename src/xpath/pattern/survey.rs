//! What can be said of a pattern from its syntax alone, at a small fraction of the cost of compiling it.

use regex_syntax::ast::{Ast, ClassSet, ClassSetItem, Flag, Flags, Repetition, RepetitionKind, RepetitionRange};

/// Upper bounds on the bytes of compiled parts. A Unicode `\w` takes about 20 kB.
const CHARACTER_BYTES: usize = 512;
const SMALL_CLASS_BYTES: usize = 4 << 10;
const LARGE_CLASS_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub(super) struct Survey {
    /// No text that matches has fewer characters.
    pub shortest: usize,
    /// The compiled pattern takes no more than this.
    pub most_bytes: usize,
    /// Whether it names no character beyond ASCII and no Unicode property, and leaves Unicode mode
    /// on. Such a pattern is valid once it parses, and can be translated without Unicode's tables.
    pub is_ascii: bool,
    /// Whether `^` and `$` may mean the ends of a line somewhere in it.
    pub has_lines: bool,
}

/// The least and the most times that a repetition takes its part.
pub(super) fn bounds(repetition: &Repetition) -> (u32, Option<u32>) {
    match repetition.op.kind {
        RepetitionKind::ZeroOrOne => (0, Some(1)),
        RepetitionKind::ZeroOrMore => (0, None),
        RepetitionKind::OneOrMore => (1, None),
        RepetitionKind::Range(RepetitionRange::Exactly(count)) => (count, Some(count)),
        RepetitionKind::Range(RepetitionRange::AtLeast(least)) => (least, None),
        RepetitionKind::Range(RepetitionRange::Bounded(least, most)) => (least, Some(most)),
    }
}

impl Survey {
    const EMPTY: Survey = Survey { shortest: 0, most_bytes: CHARACTER_BYTES, is_ascii: true, has_lines: false };

    /// It recurses no deeper than the regex parser's limit on nesting.
    pub fn of(ast: &Ast) -> Survey {
        match ast {
            Ast::Empty(_) | Ast::Assertion(_) => Survey::EMPTY,
            Ast::Flags(set) => Survey::of_flags(&set.flags),
            Ast::Literal(literal) => Survey::one(CHARACTER_BYTES, literal.c.is_ascii()),
            Ast::Dot(_) => Survey::one(SMALL_CLASS_BYTES, true),
            Ast::ClassPerl(_) => Survey::one(LARGE_CLASS_BYTES, true),
            Ast::ClassUnicode(_) => Survey::one(LARGE_CLASS_BYTES, false),
            Ast::ClassBracketed(class) => Survey { shortest: 1, ..Survey::of_set(&class.kind) },
            Ast::Group(group) => group.flags().map_or(Survey::EMPTY, Survey::of_flags).then(Survey::of(&group.ast)),
            Ast::Concat(concat) => concat.asts.iter().map(Survey::of).fold(Survey::EMPTY, Survey::then),
            Ast::Alternation(choice) => {
                let either = |a: Survey, b: Survey| Survey { shortest: a.shortest.min(b.shortest), ..a.then(b) };
                choice.asts.iter().map(Survey::of).reduce(either).unwrap_or(Survey::EMPTY)
            }
            Ast::Repetition(repetition) => {
                let part = Survey::of(&repetition.ast).then(Survey::EMPTY);
                let (least, most) = bounds(repetition);
                let copies = most.unwrap_or(least).max(1) as usize;
                Survey {
                    shortest: part.shortest.saturating_mul(least as usize),
                    most_bytes: part.most_bytes.saturating_mul(copies),
                    ..part
                }
            }
        }
    }

    fn one(most_bytes: usize, is_ascii: bool) -> Survey {
        Survey { shortest: 1, most_bytes, is_ascii, has_lines: false }
    }

    fn then(self, next: Survey) -> Survey {
        Survey {
            shortest: self.shortest.saturating_add(next.shortest),
            most_bytes: self.most_bytes.saturating_add(next.most_bytes),
            is_ascii: self.is_ascii && next.is_ascii,
            has_lines: self.has_lines || next.has_lines,
        }
    }

    fn of_flags(flags: &Flags) -> Survey {
        Survey {
            is_ascii: flags.flag_state(Flag::Unicode).is_none(),
            has_lines: flags.flag_state(Flag::MultiLine).is_some(),
            ..Survey::EMPTY
        }
    }

    fn of_set(set: &ClassSet) -> Survey {
        match set {
            ClassSet::Item(item) => Survey::of_item(item),
            ClassSet::BinaryOp(op) => Survey::of_set(&op.lhs).then(Survey::of_set(&op.rhs)),
        }
    }

    fn of_item(item: &ClassSetItem) -> Survey {
        match item {
            ClassSetItem::Empty(_) | ClassSetItem::Ascii(_) => Survey::one(SMALL_CLASS_BYTES, true),
            ClassSetItem::Literal(literal) => Survey::one(SMALL_CLASS_BYTES, literal.c.is_ascii()),
            ClassSetItem::Range(range) if range.end.c.is_ascii() => Survey::one(SMALL_CLASS_BYTES, true),
            ClassSetItem::Perl(_) => Survey::one(LARGE_CLASS_BYTES, true),
            ClassSetItem::Range(_) | ClassSetItem::Unicode(_) => Survey::one(LARGE_CLASS_BYTES, false),
            ClassSetItem::Bracketed(class) => Survey::of_set(&class.kind),
            ClassSetItem::Union(union) => union.items.iter().map(Survey::of_item).fold(Survey::EMPTY, Survey::then),
        }
    }
}
