//! From Python's values to the library's.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::{PyBackedBytes, PyBackedStr};
use pyo3::types::{IntoPyDict, PyBytes, PyDict, PyList, PyMapping, PyMemoryView, PyString};
use twigcast::{Limits, Namespaces, Select, Variables, XPathVersion};

pub type Mapping<'a, 'py> = Option<&'a Bound<'py, PyMapping>>;

/// A document that can be read without the GIL.
pub enum Document {
    Bytes(PyBackedBytes),
    Text(PyBackedStr),
}

impl Document {
    pub fn of(value: &Bound<'_, PyAny>) -> PyResult<Document> {
        if let Ok(bytes) = value.cast::<PyBytes>() {
            return Ok(Document::Bytes(bytes.clone().into()));
        }
        if value.is_instance_of::<PyString>() {
            return value.extract().map(Document::Text);
        }
        // Another thread could change any other buffer, so it is copied.
        let view = PyMemoryView::from(value)
            .map_err(|_| PyTypeError::new_err(format!("a document is bytes or str, not {}", value.get_type())))?;
        Ok(Document::Bytes(view.call_method0("tobytes")?.extract()?))
    }
}

/// The mapping's entries, in its order.
pub fn entries<'py, T: FromPyObjectOwned<'py>>(mapping: Mapping<'_, 'py>) -> PyResult<Vec<(String, T)>> {
    let Some(mapping) = mapping else { return Ok(Vec::new()) };
    mapping.items()?.iter().map(|entry| entry.extract()).collect()
}

pub fn namespaces(outer: Namespaces, mapping: Mapping<'_, '_>) -> PyResult<Namespaces> {
    Ok(entries::<String>(mapping)?.into_iter().fold(outer, |all, (prefix, uri)| all.with_prefix(prefix, uri)))
}

/// They go by way of JSON, so that they mean what they mean in a file. Any other collection counts as a list.
pub fn variables(outer: Variables, mapping: Mapping<'_, '_>) -> PyResult<Variables> {
    let Some(mapping) = mapping else { return Ok(outer) };
    let (py, values) = (mapping.py(), PyDict::new(mapping.py()));
    values.update(mapping)?;
    let options = [("default", py.get_type::<PyList>())].into_py_dict(py)?;
    options.set_item("allow_nan", false)?;
    let json: String = py.import("json")?.call_method("dumps", (values,), Some(&options))?.extract()?;
    let own = serde_json::from_str(&json).map_err(|why| PyValueError::new_err(why.to_string()))?;
    Ok(outer.overlaid(own))
}

pub fn version(text: &str) -> PyResult<XPathVersion> {
    text.parse().map_err(|error| PyValueError::new_err(format!("{error}")))
}

pub fn select(text: &str) -> PyResult<Select> {
    match text {
        "text" => Ok(Select::Text),
        "xml" => Ok(Select::Xml),
        "json" => Ok(Select::Json),
        "snippets" => Ok(Select::Snippets),
        _ => Err(PyValueError::new_err(format!("select is \"text\", \"xml\", \"json\" or \"snippets\", not {text:?}"))),
    }
}

pub fn limits(mapping: Mapping<'_, '_>) -> PyResult<Limits> {
    let mut limits = Limits::default();
    for (name, value) in entries::<usize>(mapping)? {
        match &*name {
            "max_depth" => limits.max_depth = value,
            "max_attributes" => limits.max_attributes = value,
            "max_token_size" => limits.max_token_size = value,
            "max_entity_growth" => limits.max_entity_growth = value,
            "max_value_size" => limits.max_value_size = value,
            "max_document_size" => limits.max_document_size = value,
            "max_tree_memory" => limits.max_tree_memory = value,
            "max_steps" => limits.max_steps = value as u64,
            "max_xpath_length" => limits.max_xpath_length = value,
            "max_xpath_depth" => limits.max_xpath_depth = value,
            "max_regex_size" => limits.max_regex_size = value,
            "dfa_cache_size" => limits.dfa_cache_size = value,
            "pattern_cache_size" => limits.pattern_cache_size = value,
            _ => return Err(PyValueError::new_err(format!("{name:?} is no limit; they are named like \"max_depth\""))),
        }
    }
    Ok(limits)
}

pub fn format(name: &str) -> PyResult<twigcast::Format> {
    name.parse().map_err(|error: twigcast::UnknownFormat| PyValueError::new_err(error.to_string()))
}

/// What is known of a document beside its bytes.
pub struct About {
    pub headers: Vec<(String, String)>,
    source: Option<String>,
}

impl About {
    pub fn of(headers: Mapping<'_, '_>, source: Option<&str>) -> PyResult<About> {
        Ok(About { headers: entries(headers)?, source: source.map(Into::into) })
    }
}

impl Document {
    pub fn with<'a>(&'a self, about: &'a About) -> twigcast::Document<'a> {
        let document = match self {
            Document::Bytes(bytes) => twigcast::Document::from_bytes(bytes),
            Document::Text(text) => twigcast::Document::from_text(text),
        };
        about.source.iter().fold(document.with_headers(&about.headers), |document, source| document.with_source(source))
    }
}
