//! Why an XPath got no answer on a document.

use crate::limits::exceeded;
use crate::xpath::{PatternError, Raised};
use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum EvaluationError {
    /// A limit was reached. The text names it, and its option.
    Limit(String),
    /// A pattern that was taken from the document is bad.
    Pattern(PatternError),
    /// A dynamic error of XPath 3.1.
    Raised(Raised),
}

impl EvaluationError {
    pub fn over_budget() -> EvaluationError {
        EvaluationError::Limit("the budget of work is spent".into())
    }

    pub fn limit(what: &str, limit: impl fmt::Display, option: &str) -> EvaluationError {
        EvaluationError::Limit(exceeded(what, limit, option))
    }
}

impl From<PatternError> for EvaluationError {
    fn from(error: PatternError) -> EvaluationError {
        EvaluationError::Pattern(error)
    }
}

impl From<Raised> for EvaluationError {
    fn from(error: Raised) -> EvaluationError {
        EvaluationError::Raised(error)
    }
}

impl fmt::Display for EvaluationError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            EvaluationError::Limit(message) => f.write_str(message),
            EvaluationError::Pattern(error) => error.fmt(f),
            EvaluationError::Raised(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for EvaluationError {}
