//! The library's errors and warnings as Python's.

use pyo3::exceptions::{PyOSError, PyUserWarning, PyValueError};
use pyo3::prelude::*;
use pyo3::{PyTypeInfo, create_exception};
use std::ffi::CString;

create_exception!(
    twigcast,
    XPathError,
    PyValueError,
    "A subscription was refused. It has a `line` and a `column`, from 1."
);
create_exception!(
    twigcast,
    DocumentError,
    PyValueError,
    "A document cannot be read. It has a `line` and a `column`, from 1."
);
create_exception!(twigcast, XPathWarning, PyUserWarning, "An XPath is valid, but most likely a mistake.");

fn placed(py: Python<'_>, error: PyErr, line: u64, column: u64) -> PyErr {
    let value = error.value(py);
    value.setattr("line", line).and_then(|()| value.setattr("column", column)).err().unwrap_or(error)
}

pub fn of_subscription(py: Python<'_>, error: &twigcast::SubscriptionError) -> PyErr {
    let [line, column] = [error.line(), error.column()].map(|place| place.unwrap_or(1) as u64);
    placed(py, XPathError::new_err(error.to_string()), line, column)
}

pub fn of_recipe(py: Python<'_>, error: twigcast::RecipeError) -> PyErr {
    match error {
        twigcast::RecipeError::XPath(option, error) => {
            placed(py, XPathError::new_err(format!("{option}: {error}")), 1, error.column() as u64)
        }
        twigcast::RecipeError::Other(why) => PyValueError::new_err(why),
    }
}

pub fn of_document(py: Python<'_>, error: &twigcast::DocumentError) -> PyErr {
    of_document_in(py, error, None)
}

pub fn of_document_in(py: Python<'_>, error: &twigcast::DocumentError, member: Option<&str>) -> PyErr {
    let message = member.map_or_else(|| error.to_string(), |member| format!("{member}: {error}"));
    placed(py, DocumentError::new_err(message), error.line(), error.column())
}

pub fn of_thread(error: std::io::Error) -> PyErr {
    PyOSError::new_err(format!("cannot start the thread of a scan: {error}"))
}

pub fn warn(py: Python<'_>, warnings: impl IntoIterator<Item = String>) -> PyResult<()> {
    warnings.into_iter().try_for_each(|warning| {
        PyErr::warn(py, &XPathWarning::type_object(py), &CString::new(warning.replace('\0', " "))?, 1)
    })
}
