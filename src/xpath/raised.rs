//! XPath 3.1's dynamic errors.

/// An error with its W3C code. It is boxed, so that a result is no larger for it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Raised(Box<(std::borrow::Cow<'static, str>, String)>);

pub(crate) type Raising<T> = Result<T, Raised>;

impl Raised {
    #[cold]
    pub fn new(code: impl Into<std::borrow::Cow<'static, str>>, message: impl Into<String>) -> Raised {
        Raised(Box::new((code.into(), message.into())))
    }

    pub fn type_error(message: impl Into<String>) -> Raised {
        Raised::new("XPTY0004", message)
    }
}

impl std::fmt::Display for Raised {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.0.0, self.0.1)
    }
}
