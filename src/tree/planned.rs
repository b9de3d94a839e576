//! Answering the planner's questions about an expression. See [`Planned`].

use super::error::EvaluationError;
use super::evaluate::{Context, Evaluated, Evaluator};
use super::value::Value;
use crate::xpath::Expr;
use crate::xpath::atomic::Atomic;
use crate::xpath::form::Planned;

impl<'t> Evaluator<'t> {
    pub(super) fn planned(&mut self, planned: Planned, part: &'t Expr, context: Context) -> Evaluated<Value<'t>> {
        match self.decided(planned, part, context) {
            Ok(Some(value)) => Ok(value),
            Ok(None) | Err(EvaluationError::Raised(_)) => Ok(match planned {
                Planned::Text { .. } | Planned::Strings => Value::String(Planned::UNDECIDED_TEXT.into()),
                _ => Value::Number(Planned::UNDECIDED),
            }),
            Err(limit) => Err(limit),
        }
    }

    fn decided(&mut self, planned: Planned, part: &'t Expr, context: Context) -> Evaluated<Option<Value<'t>>> {
        let as_text = |atomic: Atomic<'t>| if let Atomic::String(_, text) = atomic { Some(text) } else { None };
        Ok(match planned {
            Planned::Verdict(truth) => Some(Value::Number(u8::from(self.truth_as(truth, part, context)?).into())),
            Planned::Several => (self.number(part, context)? <= 1.0).then_some(Value::Number(0.0)),
            Planned::SomeNotANumber => {
                let nodes = self.nodes(part, context)?;
                Some(Value::Boolean(self.any_string(&nodes, |text| crate::xpath::parse_number(text).is_nan())?))
            }
            Planned::Rank { beside, is_general } => {
                let value = self.value(part, context)?;
                let rank = match self.atomic(value, "")? {
                    None => Some(f64::NAN),
                    Some(atomic) if is_general => atomic.beside(beside)?.rank_beside(beside),
                    Some(atomic) => atomic.rank_beside(beside),
                };
                rank.map(Value::Number)
            }
            Planned::Text { may_be_empty } => {
                let value = self.value(part, context)?;
                let text = self.atomic(value, "")?.map_or(may_be_empty.then(Default::default), as_text);
                text.map(|text| Value::String(text.to_string().into()))
            }
            Planned::Strings => {
                let value = self.value(part, context)?;
                let mut joined = String::from(Planned::SEPARATOR);
                for atomic in self.atomized(value)?.atomics() {
                    let Some(text) = as_text(atomic).filter(|text| !text.contains(Planned::SEPARATOR)) else {
                        return Ok(None);
                    };
                    self.push_text(&mut joined, &text)?;
                    joined.push(Planned::SEPARATOR);
                }
                Some(Value::String(joined.into()))
            }
        })
    }
}
