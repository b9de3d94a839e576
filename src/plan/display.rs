//! A condition, written as the XPath that means the same.

use super::condition::{Check, Condition, Hop, HopKind, Property, Test};
use super::derived::{Derived, Spelling};
use crate::xpath::strings::Transform;
use crate::xpath::{quoted, written_name, written_number};
use std::fmt;

impl fmt::Display for Condition<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written(""))
    }
}

impl Condition<'_> {
    /// `origin` is empty at the document node, and `.` in a predicate.
    fn written(&self, origin: &str) -> String {
        let joined = |parts: &[Condition<'_>], word| {
            let operand = |part: &Condition<'_>| match part {
                Condition::Any(_) => format!("({})", part.written(origin)),
                _ => part.written(origin),
            };
            // An instance has no spelling, and its test says the same without it.
            let is_instance = |part: &Condition<'_>| match part {
                Condition::Not(inner) => matches!(**inner, Condition::Instance(_)),
                _ => matches!(part, Condition::Instance(_)),
            };
            parts.iter().filter(|part| !is_instance(part)).map(operand).collect::<Vec<_>>().join(word)
        };
        match self {
            Condition::Constant(value) => format!("{value}()"),
            Condition::All(parts) => joined(parts, " and "),
            Condition::Any(parts) => joined(parts, " or "),
            Condition::Not(inner) => format!("not({})", inner.written(origin)),
            Condition::Reach(hops, inner) => written_path(origin, hops) + &inner.as_predicates(),
            Condition::Repeat(hops, inner) => {
                let slash = if origin.is_empty() { "/" } else { "" };
                format!("{slash}repeat({}){}", written_path(".", hops), inner.as_predicates())
            }
            Condition::Jump(jump, inner) => format!("({}){}", jump.0, inner.as_predicates()),
            Condition::Computed(derived, check) => derived.written(*check),
            Condition::Instance(_) => "true()".into(),
            Condition::First(hops, test) => {
                let path = written_path(origin, hops);
                let passes = test.written(format!("string({path})"));
                if test.passes_empty() { format!("({path} and {passes})") } else { passes }
            }
            Condition::Has(property, test) => test.written(
                match property {
                    Property::Value => ".",
                    Property::LocalName => "local-name()",
                    Property::Namespace => "namespace-uri()",
                    Property::QualifiedName => "name()",
                }
                .into(),
            ),
            Condition::Position(_, comparison, number) => {
                format!("position() {} {}", comparison.symbol(), written_number(*number))
            }
            Condition::IsElement | Condition::Above(..) => unreachable!("resolved while the plan was made"),
        }
    }

    fn as_predicates(&self) -> String {
        let counted = |part: &Condition<'_>| match part {
            Condition::Position(among, ..) if **among != Condition::ALWAYS => {
                Some(format!("{}[{}]", among.as_predicates(), part.written(".")))
            }
            _ => None,
        };
        let (first, rest): (Vec<_>, Vec<_>) =
            self.clone().conjuncts().into_iter().partition(|part| counted(part).is_some());
        let rest = match Condition::all(rest) {
            Condition::Constant(true) => String::new(),
            rest => format!("[{}]", rest.written(".")),
        };
        first.iter().filter_map(counted).collect::<String>() + &rest
    }
}

pub(crate) fn written_path(origin: &str, hops: &[Hop<'_>]) -> String {
    if let [Hop { namespace: Some(crate::xml::MESSAGE_NAMESPACE), local, .. }] = hops {
        return crate::xpath::written_header(*local);
    }
    let step = |hop: &Hop<'_>| {
        let name = match (hop.kind, hop.namespace, hop.local) {
            (HopKind::Text, ..) => "text()".into(),
            (_, namespace, local) => written_name(namespace, local),
        };
        format!(
            "{}{}{name}",
            if hop.descends { "//" } else { "/" },
            if hop.kind == HopKind::Attribute { "@" } else { "" }
        )
    };
    let steps: String = hops.iter().map(step).collect();
    if origin.is_empty() || hops[0].descends { format!("{origin}{steps}") } else { steps[1..].into() }
}

impl Derived<'_> {
    /// The check of this value, as an XPath.
    fn written(&self, check: Check<'_>) -> String {
        match (&self.spelling, check) {
            (Spelling::Around(ends), Check::Number(_, constant)) => ends.join(&written_number(constant)),
            (Spelling::Test(test), _) => test.clone(),
            (Spelling::Operand(operand), _) => Test::plain(check).written(operand.clone()),
            (Spelling::Around(_), _) => unreachable!("a margin is a number"),
        }
    }
}

impl Test<'_> {
    /// The test as an XPath about `subject`.
    pub fn written(&self, subject: String) -> String {
        let subject = self.view.iter().fold(subject, |inner, transform| match transform {
            Transform::NormalizeSpace => format!("normalize-space({inner})"),
            Transform::LowerCase => format!("lower-case({inner})"),
            Transform::UpperCase => format!("upper-case({inner})"),
            Transform::Caseless => format!("caseless({inner})"),
            Transform::Translate(pairs) => {
                let (kept, removed): (Vec<_>, Vec<_>) = pairs.iter().partition(|pair| pair.1.is_some());
                let from: String = kept.iter().chain(&removed).map(|pair: &&(char, Option<char>)| pair.0).collect();
                format!(
                    "translate({inner}, {}, {})",
                    quoted(&from),
                    quoted(&kept.iter().filter_map(|pair| pair.1).collect::<String>())
                )
            }
        });
        match self.check {
            Check::Number(_, bound) if bound.is_nan() => format!("not(number({subject}) = number({subject}))"),
            check if check.is_for_hazard() => format!("undecided({subject})"),
            Check::Equals(text) => format!("{subject} = {}", quoted(text)),
            Check::Differs(text) => format!("{subject} != {}", quoted(text)),
            Check::Number(comparison, number) => {
                format!("{subject} {} {}", comparison.symbol(), written_number(number))
            }
            Check::Contains(text) => format!("contains({subject}, {})", quoted(text)),
            Check::StartsWith(text) => format!("starts-with({subject}, {})", quoted(text)),
            Check::EndsWith(text) => format!("ends-with({subject}, {})", quoted(text)),
            Check::Among(list) => {
                let members = list.texts().map(quoted).chain(list.numbers().map(written_number));
                format!("{subject} = ({})", members.collect::<Vec<_>>().join(", "))
            }
            Check::Words(term) => format!("words({subject}, {})", quoted(&term.to_string())),
            Check::Matches(pattern) => format!("matches({subject}, {})", quoted(pattern.source())),
        }
    }
}
