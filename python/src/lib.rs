//! The native part of the Python package. Doc comments on its classes and methods are their docstrings.

mod arguments;
mod errors;
mod explanation;
mod filter;
mod gil;
mod matches;
mod scan;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        errors::{DocumentError, XPathError, XPathWarning},
        explanation::{Explanation, explain},
        filter::Filter,
        matches::Matches,
        scan::Scan,
    };

    #[pymodule_export]
    #[allow(non_upper_case_globals, reason = "it is Python's name")]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
