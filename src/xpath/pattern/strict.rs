//! XPath 3.1's syntax of patterns, checked and rewritten into that of the regex crate.
//!
//! It is XML Schema's, with anchors, reluctant quantifiers and `(?:`. Word boundaries are added, and
//! back-references are left out, since they cannot be matched in linear time.

use super::PatternError;
use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};
use std::collections::HashMap;
use std::fmt::Write;
use std::sync::LazyLock;

/// The regex crate's parser allows 250 levels, and a class here can take three.
const DEEPEST: usize = 60;
const NAME_START: &str = concat!(
    r":A-Z_a-z\x{C0}-\x{D6}\x{D8}-\x{F6}\x{F8}-\x{2FF}\x{370}-\x{37D}\x{37F}-\x{1FFF}\x{200C}\x{200D}\x{2070}-\x{218F}",
    r"\x{2C00}-\x{2FEF}\x{3001}-\x{D7FF}\x{F900}-\x{FDCF}\x{FDF0}-\x{FFFD}\x{10000}-\x{EFFFF}",
);
const NAME_REST: &str = r"\-.0-9\x{B7}\x{300}-\x{36F}\x{203F}\x{2040}";
const EACH_I: &str = "Iiı";
const CATEGORIES: &str =
    "L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po Z Zs Zl Zp S Sm Sc Sk So C Cc Cf Co Cn";

/// Unicode's blocks as the insides of classes, by their names without spaces.
static BLOCKS: LazyLock<HashMap<String, String>> = LazyLock::new(|| {
    let blocks =
        (0..=char::MAX as u32).step_by(16).filter_map(char::from_u32).filter_map(unicode_blocks::find_unicode_block);
    let range = |start: u32, end: u32| format!(r"\x{{{start:X}}}-\x{{{end:X}}}");
    let mut all: HashMap<_, _> =
        blocks.map(|block| (block.name().replace(' ', ""), range(block.start(), block.end()))).collect();
    // XML Schema keeps the names of Unicode 3.1. No character of a text is a surrogate.
    all.insert("Greek".into(), range(0x370, 0x3FF));
    all.insert("CombiningMarksforSymbols".into(), range(0x20D0, 0x20FF));
    all.insert("PrivateUse".into(), range(0xE000, 0xF8FF) + &range(0xF0000, 0x10FFFF));
    all.extend(
        ["HighSurrogates", "HighPrivateUseSurrogates", "LowSurrogates"].map(|name| (name.into(), r"[^\s\S]".into())),
    );
    all
});

fn refusal<T>(cause: impl Into<String>) -> Result<T, PatternError> {
    Err(PatternError::Syntax(cause.into()))
}

/// What follows a backslash.
enum Escape {
    Character(char),
    /// A class with its brackets, or one that needs none.
    Class(String),
}

struct Reader<'a> {
    rest: &'a str,
    out: String,
    ignores_case: bool,
    /// Whether the dotless ı is written beside i and I. XPath takes it for one of them, and the regex crate does not.
    spells_dotless: bool,
    /// Whether a class is written with its letters' other cases, since its categories must not get any.
    folds_classes: bool,
    depth: usize,
}

pub(super) fn translated(pattern: &str, flags: &str, spells_dotless: bool) -> Result<String, PatternError> {
    let compact = flags.contains('x').then(|| without_spaces(pattern));
    let rest = compact.as_deref().unwrap_or(pattern);
    let (out, ignores_case) = (String::with_capacity(rest.len()), flags.contains('i'));
    let folds_classes = ignores_case && (rest.contains(r"\p{") || rest.contains(r"\P{"));
    let mut reader = Reader { rest, out, ignores_case, spells_dotless, folds_classes, depth: 0 };
    if flags.contains('q') {
        pattern.chars().for_each(|c| reader.push_literal(c));
        return Ok(reader.out);
    }
    reader.branches()?;
    if reader.rest.is_empty() { Ok(reader.out) } else { refusal("unopened group") }
}

/// The flag `x` removes white space, but not from classes.
fn without_spaces(pattern: &str) -> String {
    let mut classes = 0usize;
    let mut is_escaped = false;
    let keep = |&c: &char| {
        if classes == 0 && matches!(c, ' ' | '\t' | '\n' | '\r') {
            return false;
        }
        if !is_escaped {
            classes = (classes + usize::from(c == '[')).saturating_sub(usize::from(c == ']'));
        }
        is_escaped = c == '\\' && !is_escaped;
        true
    };
    pattern.chars().filter(keep).collect()
}

impl Reader<'_> {
    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn push_character(&mut self, c: char) {
        regex_syntax::escape_into(c.encode_utf8(&mut [0; 4]), &mut self.out);
    }

    /// A character outside any class.
    fn push_literal(&mut self, c: char) {
        if self.spells_dotless && EACH_I.contains(c) { self.out.push_str("[iı]") } else { self.push_character(c) }
    }

    /// Characters inside a class.
    fn push_range(&mut self, first: char, last: char) -> Result<(), PatternError> {
        if first > last {
            return refusal("a range must not end before it starts");
        }
        let mut class = ClassUnicode::new([ClassUnicodeRange::new(first, last)]);
        if self.spells_dotless && EACH_I.chars().any(|c| (first..=last).contains(&c)) {
            self.out.push_str(EACH_I);
        }
        if self.folds_classes {
            class.case_fold_simple();
        }
        for range in class.ranges() {
            self.push_character(range.start());
            if range.end() > range.start() {
                self.out.push('-');
                self.push_character(range.end());
            }
        }
        Ok(())
    }

    fn nested(&mut self, inner: fn(&mut Self) -> Result<(), PatternError>) -> Result<(), PatternError> {
        if self.depth == DEEPEST {
            return refusal(format!("more than {DEEPEST} groups or classes are inside one another"));
        }
        self.depth += 1;
        inner(self).map(|()| self.depth -= 1)
    }

    /// Reads up to the end, or to a closing parenthesis.
    fn branches(&mut self) -> Result<(), PatternError> {
        while !self.rest.starts_with(')') {
            match self.next() {
                None => break,
                Some('|') => self.out.push('|'),
                Some(c) => {
                    self.atom(c)?;
                    self.quantifier()?;
                }
            }
        }
        Ok(())
    }

    fn atom(&mut self, first: char) -> Result<(), PatternError> {
        match first {
            '(' => {
                let captures = !self.eat("?:");
                self.out.push_str(if captures { "(" } else { "(?:" });
                if captures && self.rest.starts_with('?') {
                    return refusal(
                        "of (? there is only (?: ; flags go in the last argument, and there is no look-around",
                    );
                }
                self.nested(Reader::branches)?;
                if !self.eat(")") {
                    return refusal("unclosed group");
                }
                self.out.push(')');
            }
            '[' if self.folds_classes => {
                self.out.push_str("(?-i:");
                self.nested(Reader::class)?;
                self.out.push(')');
            }
            '[' => self.nested(Reader::class)?,
            // Without the flag `s`, the dot leaves out both kinds of line end.
            '.' => self.out.push_str("(?R:.)"),
            '^' | '$' => self.out.push(first),
            '\\' if self.rest.starts_with(['b', 'B']) => {
                let letter = self.next();
                self.out.extend(['\\'].into_iter().chain(letter));
            }
            '\\' => match self.escape()? {
                Escape::Character(c) => self.push_character(c),
                // `\p{Lu}` means upper case whatever the flags say.
                Escape::Class(class) if self.ignores_case => _ = write!(self.out, "(?-i:{class})"),
                Escape::Class(class) => self.out.push_str(&class),
            },
            '?' | '*' | '+' | '{' => return refusal(format!("{first} has nothing to repeat")),
            '}' | ']' => return refusal(format!("{first} must be written \\{first}")),
            _ => self.push_literal(first),
        }
        Ok(())
    }

    fn quantifier(&mut self) -> Result<(), PatternError> {
        let length = match self.rest.as_bytes().first() {
            Some(b'?' | b'*' | b'+') => 1,
            Some(b'{') => {
                let counts = self.rest[1..].split_once('}').map_or("", |parts| parts.0);
                let (least, most) = counts.split_once(',').unwrap_or((counts, ""));
                if least.is_empty() || !least.bytes().chain(most.bytes()).all(|byte| byte.is_ascii_digit()) {
                    return refusal("a count is written {2}, {2,} or {2,5}");
                }
                counts.len() + 2
            }
            _ => return Ok(()),
        };
        let length = length + usize::from(self.rest[length..].starts_with('?'));
        self.out.push_str(&self.rest[..length]);
        self.rest = &self.rest[length..];
        Ok(())
    }

    fn escape(&mut self) -> Result<Escape, PatternError> {
        let class =
            |is_negated: bool, inside: &str| Escape::Class(format!("[{}{inside}]", if is_negated { "^" } else { "" }));
        let Some(c) = self.next() else { return refusal("it ends with a backslash") };
        Ok(match c {
            'n' => Escape::Character('\n'),
            'r' => Escape::Character('\r'),
            't' => Escape::Character('\t'),
            '\\' | '|' | '.' | '-' | '^' | '?' | '*' | '+' | '{' | '}' | '(' | ')' | '[' | ']' | '$' => {
                Escape::Character(c)
            }
            's' | 'S' => class(c == 'S', r" \t\n\r"),
            'd' | 'D' => Escape::Class(format!("\\{c}")),
            'w' | 'W' => class(c == 'w', r"\p{P}\p{Z}\p{C}"),
            'i' | 'I' => class(c == 'I', NAME_START),
            'c' | 'C' => class(c == 'C', &[NAME_START, NAME_REST].concat()),
            'p' | 'P' => {
                let Some((name, rest)) = self.rest.strip_prefix('{').and_then(|rest| rest.split_once('}')) else {
                    return refusal(r"a property is written \p{Lu} or \p{IsGreek}");
                };
                self.rest = rest;
                match name.strip_prefix("Is").and_then(|block| BLOCKS.get(block)) {
                    Some(block) => class(c == 'P', block),
                    None if CATEGORIES.split(' ').any(|known| known == name) => {
                        Escape::Class(format!("\\{c}{{{name}}}"))
                    }
                    None => return refusal(format!("there is no category or block {name:.40}")),
                }
            }
            '1'..='9' => return refusal("back-references are not supported"),
            _ => return refusal(format!("there is no escape \\{c}")),
        })
    }

    fn member(&mut self) -> Result<Escape, PatternError> {
        match self.next() {
            None => refusal("unclosed class"),
            Some('\\') => self.escape(),
            Some(c @ ('[' | ']')) => refusal(format!("{c} must be written \\{c} here")),
            Some(c) => Ok(Escape::Character(c)),
        }
    }

    /// Reads what follows a `[`.
    fn class(&mut self) -> Result<(), PatternError> {
        let start = self.out.len();
        let opening = if self.eat("^") { "[^" } else { "[" };
        self.out.push_str(opening);
        loop {
            let starts_with_hyphen = self.rest.starts_with('-');
            let member = self.member()?;
            let is_range = self.rest.starts_with('-') && !self.rest.starts_with("-[") && !self.rest.starts_with("-]");
            match member {
                Escape::Class(class) => self.out.push_str(&class),
                Escape::Character(first) if is_range && !self.rest.starts_with("--[") => {
                    self.eat("-");
                    let has_bare_hyphen = starts_with_hyphen || self.rest.starts_with('-');
                    let (Escape::Character(last), false) = (self.member()?, has_bare_hyphen) else {
                        return refusal(
                            "a range must start and end with one character, and a hyphen there is written \\-",
                        );
                    };
                    self.push_range(first, last)?;
                }
                Escape::Character(c) => self.push_range(c, c)?,
            }
            if self.eat("-[") {
                // A `^` negates before the subtraction, and in the regex crate after it.
                self.out.insert(start, '[');
                self.out.push_str("]--");
                self.nested(Reader::class)?;
                if !self.rest.starts_with(']') {
                    return refusal("a subtraction must end its class");
                }
            }
            if self.eat("]") {
                self.out.push(']');
                return Ok(());
            }
        }
    }
}
