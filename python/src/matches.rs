//! One document's answer. Its Python values are made only when they are asked for.

use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict};
use twigcast::OwnedMatches;

/// The subscriptions that one document matched. It is true if there are any.
#[pyclass(frozen, module = "twigcast")]
pub struct Matches {
    pub found: OwnedMatches,
    pub document: Option<Vec<u8>>,
    pub member: Option<String>,
}

#[pymethods]
impl Matches {
    /// The ids that matched, in the order they were added.
    #[getter]
    fn ids(&self) -> &[String] {
        &self.found.ids
    }

    /// By id, each subscription that matched but does not count, with the one that won in its group.
    #[getter]
    fn overruled(&self) -> std::collections::BTreeMap<&str, &str> {
        self.found.overruled.iter().map(|(loser, winner)| (&**loser, &**winner)).collect()
    }

    /// By id, what each matching subscription with `select` has selected: strings, or with "json" any JSON values.
    #[getter]
    fn selected<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let all = PyDict::new(py);
        for (id, select, items) in &self.found.selected {
            match select.is_json() {
                true => {
                    all.set_item(id, py.import("json")?.call_method1("loads", (format!("[{}]", items.join(",")),))?)?
                }
                false => all.set_item(id, items)?,
            }
        }
        Ok(all)
    }

    /// By id, why a subscription got no answer: it reached a limit, or raised an error of XPath 3.1.
    #[getter]
    fn failed<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.found.failed.iter().cloned().into_py_dict(py)
    }

    /// What lenient reading repaired, in words, or None.
    #[getter]
    fn repairs(&self) -> Option<String> {
        (!self.found.repairs.is_empty()).then(|| self.found.repairs.to_string())
    }

    /// The bytes of a document that matched in a scan of many documents. Otherwise None.
    #[getter]
    fn document(&self) -> Option<&[u8]> {
        self.document.as_deref()
    }

    /// In a scan of a zip or a tar, the name of the member that holds the document. Otherwise None.
    #[getter]
    fn member(&self) -> Option<&str> {
        self.member.as_deref()
    }

    fn __len__(&self) -> usize {
        self.found.ids.len()
    }

    fn __contains__(&self, id: &str) -> bool {
        self.found.ids.iter().any(|own| own == id)
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        let ids = self.ids().into_pyobject(py)?;
        Ok(format!("Matches(ids={ids:?}, selected={:?}, failed={:?})", self.selected(py)?, self.failed(py)?))
    }
}
