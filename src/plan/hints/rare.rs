//! Finding the rare parts of a test.

use crate::plan::reduce::Reduced;
use crate::xpath::form::{Binder, Form, Planned};
use crate::xpath::inlining::{is_used_only_in_focus, substitute};
use crate::xpath::library::Builtin as B;
use crate::xpath::{Comparison, Expr, Function, Path, Start, Type};

/// A part that has its usual value, and raises no error, wherever its sign is false.
pub(super) struct Rare<'e> {
    /// Where it stands in the test, which may have it several times.
    pub places: Vec<&'e Expr>,
    pub usual: Expr,
    /// A test of 1.0, on the node that the whole test is about.
    pub sign: Expr,
    /// Whether it is inside no other.
    pub is_outermost: bool,
    /// A plain path is not, and counts only as a test's one path. A value is worth computing only where that exists.
    pub is_selective: bool,
}

/// A loop around a part: what it goes through, and its variable. Without one, each item is the context.
type Loop<'e> = (&'e Expr, Option<u32>);

struct Search<'a, 'e> {
    reduced: &'a Reduced<'a>,
    loops: Vec<Loop<'e>>,
    found: Vec<Rare<'e>>,
    plain_paths: Vec<&'e Expr>,
}

pub(super) fn parts_of<'e>(test: &'e Expr, reduced: &Reduced<'_>) -> Vec<Rare<'e>> {
    let mut search = Search { reduced, loops: Vec::new(), found: Vec::new(), plain_paths: Vec::new() };
    test.parts().into_iter().for_each(|part| search.visit(part, true, false));
    match (&search.found[..], &search.plain_paths[..]) {
        ([], [only @ Expr::Path(path)]) if !path.steps.is_empty() && only.is_of_1_0() => {
            let (usual, sign) = (Expr::no_nodes(), (*only).clone());
            vec![Rare { places: vec![only], usual, sign, is_outermost: true, is_selective: false }]
        }
        _ => search.found,
    }
}

fn call(builtin: B, arguments: Vec<Expr>) -> Expr {
    Expr::Form(Form::Call(builtin, None), arguments)
}

/// Whether it is one or more constants that a subscriber would choose. Separators are no such thing.
fn is_telling(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(text) => text.contains(char::is_alphanumeric),
        Expr::Form(Form::Sequence, parts) => !parts.is_empty() && parts.iter().all(is_telling),
        _ => matches!(expr, Expr::List(_)),
    }
}

fn has_tests(path: &Path) -> bool {
    let at_start = if let Start::Filtered(_, predicates) = &path.start { &predicates[..] } else { &[] };
    at_start.iter().chain(path.steps.iter().flat_map(|step| &step.predicates)).any(|it| !it.is_positional())
}

/// The question whose truth or error is the part's sign, and the part's usual value. With `is_condition`, only
/// the part's truth is used.
fn unusual(part: &Expr, is_condition: bool) -> Option<(Expr, Expr)> {
    let seldom_true = |usual| Some((part.clone(), usual));
    let (nothing, typed_false) = (|| Expr::Form(Form::Sequence, Vec::new()), || call(B::False, Vec::new()));
    let equals =
        |left: &Expr, right: &Expr| Expr::Form(Form::General(Comparison::Equal), vec![left.clone(), right.clone()]);
    match part {
        Expr::Path(path) if has_tests(path) => seldom_true(Expr::no_nodes()),
        Expr::Matches(..) => seldom_true(Expr::of_truth(false)),
        Expr::Chain(..) if let Some((left, Comparison::Equal, right)) = part.as_comparison() => {
            seldom_true(Expr::of_truth(false)).filter(|_| is_telling(left) || is_telling(right))
        }
        Expr::Call(function, arguments) if arguments.iter().any(is_telling) => match function {
            Function::Contains | Function::StartsWith | Function::EndsWith => seldom_true(Expr::of_truth(false)),
            Function::SubstringBefore | Function::SubstringAfter if is_telling(&arguments[1]) => {
                Some((Expr::Call(Function::Contains, arguments.clone()), Expr::Literal("".into())))
            }
            _ => None,
        },
        Expr::Form(Form::General(Comparison::Equal), sides) if sides.iter().any(is_telling) => {
            seldom_true(typed_false())
        }
        Expr::Form(Form::Value(Comparison::Equal), sides) if is_condition && sides.iter().any(is_telling) => {
            seldom_true(typed_false())
        }
        Expr::Form(Form::Call(builtin, pattern), arguments) => match (builtin, &arguments[..]) {
            (B::Contains | B::StartsWith | B::EndsWith, [_, _]) if arguments.iter().any(is_telling) => {
                seldom_true(typed_false())
            }
            (B::Matches, _) if pattern.is_some() => seldom_true(typed_false()),
            (B::SubstringBefore | B::SubstringAfter, [_, mark]) if is_telling(mark) => {
                Some((call(B::Contains, arguments.clone()), Expr::Literal("".into())))
            }
            (B::Replace, [text, mark, Expr::Literal(by), ..])
                if is_telling(mark)
                    && !by.contains(['$', '\\'])
                    && pattern.as_ref().is_some_and(|it| !it.needs().is_empty()) =>
            {
                let matches = Expr::Form(Form::Call(B::Matches, pattern.clone()), vec![text.clone(), mark.clone()]);
                Some((matches, call(B::String, vec![text.clone()])))
            }
            (B::IndexOf, [items, key @ Expr::Literal(_)]) => Some((equals(items, key), nothing())),
            (B::IndexOf, [items, key]) if is_telling(items) => Some((is_one_of(key, items), nothing())),
            (B::MapContains, [map, key]) => Some((is_one_of(key, &keys_of(map)?), typed_false())),
            (B::MapGet, [map, key]) => Some((is_one_of(key, &keys_of(map)?), nothing())),
            _ => None,
        },
        Expr::Form(Form::Apply | Form::Lookup, parts) if let [map, key] = &parts[..] => {
            Some((is_one_of(key, &keys_of(map)?), nothing()))
        }
        _ => None,
    }
}

/// It also holds unless `key` is one string.
fn is_one_of(key: &Expr, strings: &Expr) -> Expr {
    let text = Expr::Form(Form::Planned(Planned::Text { may_be_empty: false }), vec![key.clone()]);
    let choices = strings.as_atomics().into_iter().flatten().map(Expr::of_atomic);
    let equals = |choice| crate::plan::reduce::compared(text.clone(), Comparison::Equal, choice);
    let mut test = Expr::Or(choices.chain([Expr::Literal(Planned::UNDECIDED_TEXT.into())]).map(equals).collect());
    crate::plan::normal::join_choices(&mut test);
    test
}

/// The keys of a map that is written out, if they are different strings.
fn keys_of(map: &Expr) -> Option<Expr> {
    let Expr::Form(Form::NewMap, entries) = map else { return None };
    let keys = || entries.iter().step_by(2);
    let texts = keys().filter_map(|key| if let Expr::Literal(text) = key { Some(text) } else { None });
    let are_distinct = texts.collect::<hashbrown::HashSet<_>>().len() == keys().count();
    let has_plain_values = entries.iter().all(|part| part.as_atomics().is_some());
    (are_distinct && has_plain_values).then(|| Expr::Form(Form::Sequence, keys().cloned().collect()))
}

impl<'e> Search<'_, 'e> {
    fn visit(&mut self, part: &'e Expr, mut is_outermost: bool, is_condition: bool) {
        let rare = unusual(part, is_condition).and_then(|(question, usual)| Some((self.sign(question)?, usual)));
        if let Some((sign, usual)) = rare {
            let alike = |rare: &&mut Rare<'_>| {
                rare.usual.is_no_nodes() && usual.is_no_nodes() && format!("{:#}", rare.sign) == format!("{sign:#}")
            };
            match self.found.iter_mut().take(super::MOST_RARE_PARTS).find(alike) {
                Some(known) => {
                    known.places.push(part);
                    known.is_outermost |= is_outermost;
                }
                None => self.found.push(Rare { places: vec![part], usual, sign, is_outermost, is_selective: true }),
            }
            is_outermost = false;
        }
        let (each, first_inside) = match part {
            Expr::Path(Path { start, .. }) => {
                self.plain_paths.extend(self.loops.is_empty().then_some(part));
                if let Start::Filtered(nodes, _) = start {
                    self.visit(nodes, is_outermost, false);
                }
                return;
            }
            Expr::Form(Form::Map | Form::Slash | Form::Filter, parts) => (Some((&parts[0], None)), 1),
            Expr::Form(Form::Bind(binder, variable), parts) if *binder != Binder::Let => {
                (Some((&parts[0], Some(variable.id))), 1)
            }
            _ => (None, usize::MAX),
        };
        for (at, inner) in part.parts().into_iter().enumerate() {
            let is_condition = match part {
                Expr::Form(Form::If, _) => at == 0,
                Expr::Form(Form::Filter | Form::Bind(Binder::Some | Binder::Every, _), _) => at > 0,
                _ => matches!(part, Expr::Or(_) | Expr::And(_) | Expr::Form(Form::Call(B::Not | B::Boolean, _), _)),
            };
            let outer = self.loops.len();
            self.loops.extend(each.filter(|_| at >= first_inside));
            self.visit(inner, is_outermost, is_condition);
            self.loops.truncate(outer);
        }
    }

    /// A test on the outermost context that holds if the question is true or raises an error, in any turn of the loops.
    fn sign(&self, mut question: Expr) -> Option<Expr> {
        for &(source, variable) in self.loops.iter().rev() {
            // A sign does not care in which order, or how often, nodes come.
            let source = match source {
                Expr::Form(Form::Sequence, parts) if !parts.is_empty() && parts.iter().all(Expr::is_nodes) => {
                    if variable.is_none() {
                        focus_on_a_node(&mut question);
                    }
                    &Expr::Union(parts.clone())
                }
                _ => source,
            };
            let is_it = |part: &Expr| matches!(part, Expr::Variable(used) if Some(used.id) == variable);
            match variable {
                Some(_) if !question.has_part(&is_it) => continue,
                None if question.is_context_free() => continue,
                Some(id) if question.is_context_free() && is_used_only_in_focus(&question, id) => {
                    substitute(
                        &mut question,
                        id,
                        &if source.is_nodes() { Expr::context_node() } else { Expr::ContextItem },
                    );
                }
                None if !question.uses_position() => {}
                _ => return None,
            }
            question = match source.result() {
                Type::Nodes => {
                    let test = Expr::Call(Function::Boolean, vec![self.reduced.if_true_or_raising(&question)?]);
                    Expr::Path(Path { start: Start::Filtered(Box::new(source.clone()), vec![test]), steps: Vec::new() })
                }
                Type::String => about_any_string(source, &question)?,
                _ => return None,
            };
        }
        self.reduced.if_true_or_raising(&question)
    }
}

/// The planner takes `.` for a node only where it is spelt as a path.
fn focus_on_a_node(expr: &mut Expr) {
    match expr {
        Expr::ContextItem => *expr = Expr::context_node(),
        _ => expr.operands_mut().into_iter().for_each(focus_on_a_node),
    }
}

/// A question about all the strings, which is true if the one about the context item is of any of them.
fn about_any_string(strings: &Expr, question: &Expr) -> Option<Expr> {
    let Expr::Form(form, parts) = question else { return None };
    let [subject, constants] = &parts[..] else { return None };
    let item = match subject {
        Expr::Form(Form::Call(B::LowerCase | B::UpperCase | B::NormalizeSpace, _), item) => &item[0],
        _ => subject,
    };
    let are_strings = constants.as_atomics()?.iter().all(|it| matches!(Expr::of_atomic(it.clone()), Expr::Literal(_)));
    (matches!(item, Expr::ContextItem) && are_strings).then_some(())?;
    let each = Expr::Form(Form::Map, vec![strings.clone(), subject.clone()]);
    match (form, constants) {
        (Form::General(_), _) | (Form::Value(_), Expr::Literal(_)) => {
            Some(Expr::Form(Form::General(Comparison::Equal), vec![each, constants.clone()]))
        }
        (Form::Call(B::Contains | B::StartsWith | B::EndsWith, _), Expr::Literal(_)) => {
            Some(call(B::Contains, vec![call(B::StringJoin, vec![each, Expr::Literal(" ".into())]), constants.clone()]))
        }
        _ => None,
    }
}
