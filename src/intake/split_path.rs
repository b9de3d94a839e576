//! Reading the linear path that input is split at.

use crate::Limits;
use crate::input::SplitPath;
use crate::xpath::{Axis, Expr, Move, Namespaces, NodeTest, Path, Start, XPathError, parse};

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
