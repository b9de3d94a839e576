//! Reading the linear path that input is split at.

use crate::Limits;
use crate::input::SplitPath;
use crate::xml::NameTest;
use crate::xpath::{Axis, Expr, Move, Namespaces, NodeTest, Path, Start, Step, XPathError, parse};

impl SplitPath {
    /// Reads a path of names, `*`, `/` and `//`.
    pub fn parse(path: &str, namespaces: &Namespaces) -> Result<SplitPath, XPathError> {
        let refuse =
            || XPathError::new(path, 0, "a split path has only element names, *, / and //, as in /rss/channel/item");
        let Expr::Path(Path { start: Start::Root | Start::Context, steps: parsed }) =
            parse(path, namespaces, &Limits::default())?
        else {
            return Err(refuse());
        };
        let (mut steps, mut is_descendant) = (Vec::new(), false);
        for step in parsed {
            match step.to {
                _ if step.is_double_slash() => is_descendant = true,
                Move::Axis(axis @ (Axis::Child | Axis::Descendant), NodeTest::Name(test))
                    if step.predicates.is_empty() =>
                {
                    steps.push((std::mem::take(&mut is_descendant) || axis == Axis::Descendant, test));
                }
                _ => return Err(refuse()),
            }
        }
        match steps.len() {
            _ if is_descendant => Err(refuse()),
            0 => Err(refuse()),
            1..=SplitPath::MOST_STEPS => Ok(SplitPath::any_of([steps])),
            _ => Err(XPathError::new(
                path,
                0,
                format!("a split path has a fixed limit of {} steps", SplitPath::MOST_STEPS),
            )),
        }
    }
}

/// Whether a step leaves the record at its root, to look for what stood around it.
fn climbs_out(steps: &[Step], mut depth: usize, outer: &[&NameTest]) -> bool {
    for (at, step) in steps.iter().enumerate() {
        let asks_more = at + 1 < steps.len() || !step.predicates.is_empty();
        depth = match &step.to {
            Move::Axis(Axis::Ancestor | Axis::Parent, NodeTest::Name(test)) if depth == 1 || outer.contains(&test) => {
                return true;
            }
            Move::Axis(Axis::Parent, _) if depth == 1 => return asks_more,
            Move::Axis(Axis::Parent, _) => depth.saturating_sub(1),
            Move::Axis(Axis::Child | Axis::Attribute, _) => depth + 1,
            Move::Axis(Axis::Itself, _) => depth,
            _ => return false,
        };
        let inside = |part: &Expr| matches!(part, Expr::Path(Path { start: Start::Context, steps }) if climbs_out(steps, depth, outer));
        if step.predicates.iter().any(|predicate| predicate.in_context(&inside)) {
            return true;
        }
    }
    false
}

impl SplitPath {
    /// Whether the XPath looks for something that its records have lost: the dump's root, or a parent.
    pub(crate) fn cuts_off(&self, expr: &Expr, is_json: bool) -> bool {
        let Some(tests) = self.tests_of_bare_records() else { return false };
        let Some((&record, before)) = tests.split_last() else { return false };
        let same = |one: &NameTest, other: &NameTest| one.local.is_some() && one.local == other.local;
        // In JSON a record is its value, and so has lost its own name too.
        let outer: Vec<_> =
            if is_json { tests.clone() } else { before.iter().copied().filter(|it| !same(it, record)).collect() };
        expr.in_context(&|part| {
            let Expr::Path(Path { start: Start::Root | Start::Context, steps }) = part else { return false };
            let descends = steps.first().is_some_and(Step::is_double_slash);
            let steps = &steps[usize::from(descends)..];
            let name = |step: &Step| {
                if let Move::Axis(Axis::Child, NodeTest::Name(test)) = &step.to { Some(test.clone()) } else { None }
            };
            let Some(first) = steps.first().and_then(name) else { return false };
            let leads_to_record = || steps[1..].iter().filter_map(name).any(|test| same(&test, record));
            let is_record = same(&first, record) || first.local.is_none() && !descends;
            outer.iter().any(|test| same(test, &first))
                || !is_json && if is_record { climbs_out(steps, 0, &outer) } else { !descends && leads_to_record() }
        })
    }
}
