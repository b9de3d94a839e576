//! `explain`.

use crate::arguments::{self, About, Document, Mapping};
use crate::errors;
use pyo3::prelude::*;
use twigcast::{Format, Limits, Namespaces, Subscription, Trial};

/// How an XPath runs and, if a document was given, where it stops matching. Print it to read it all.
#[pyclass(frozen, module = "twigcast")]
pub struct Explanation {
    explanation: twigcast::Explanation,
    trial: Option<Trial>,
}

impl Explanation {
    pub fn of(
        py: Python<'_>,
        subscription: &Subscription,
        limits: &Limits,
        format: Format,
        document: Option<&Bound<'_, PyAny>>,
        about: &About,
    ) -> PyResult<Explanation> {
        let explanation =
            twigcast::Explanation::of(subscription, limits).map_err(|error| errors::of_subscription(py, &error))?;
        let document = document.map(Document::of).transpose()?;
        let trial =
            py.detach(|| document.as_ref().map(|document| explanation.try_document(format, document.with(about))));
        Ok(Explanation { trial: trial.transpose().map_err(|error| errors::of_document(py, &error))?, explanation })
    }
}

#[pymethods]
impl Explanation {
    /// "path", "twig" or "general", from the cheapest to the dearest.
    #[getter]
    fn plan(&self) -> &str {
        self.explanation.plan()
    }

    /// What is computed once for all the subscriptions that have it.
    #[getter]
    fn shared(&self) -> &[String] {
        self.explanation.shared()
    }

    /// What is done for this subscription alone.
    #[getter]
    fn alone(&self) -> &[String] {
        self.explanation.alone()
    }

    /// The comparisons that are valid but most likely mistakes, each with how to mend it.
    #[getter]
    fn warnings(&self) -> Vec<&str> {
        self.explanation.warnings().iter().map(|warning| warning.message()).collect()
    }

    /// Whether the document matches, or None if there was none.
    #[getter]
    fn matches(&self) -> Option<bool> {
        self.trial.as_ref().map(Trial::is_match)
    }

    /// The XPath up to each step and predicate, with how many of the document's nodes are left there.
    #[getter]
    fn stages(&self) -> Vec<(&str, usize)> {
        self.trial.iter().flat_map(Trial::stages).collect()
    }

    /// Why the document does not match, if there is more to say than where it stops.
    #[getter]
    fn hint(&self) -> Option<&str> {
        self.trial.as_ref().and_then(|trial| trial.error().or(trial.hint()))
    }

    fn __str__(&self) -> String {
        let warnings: String = self.warnings().iter().map(|warning| format!("warning: {warning}\n")).collect();
        let trial = self.trial.as_ref().map(|trial| format!("\n{trial}")).unwrap_or_default();
        format!("{warnings}{}{trial}", self.explanation).trim_end().into()
    }

    fn __repr__(&self) -> String {
        format!("<Explanation of a {} plan>", self.plan())
    }
}

/// Says how an XPath runs and, given a document, where it stops matching.
#[pyfunction]
#[pyo3(signature = (xpath, document=None, *, namespaces=None, version="1.0", variables=None, format="auto", headers=None, source=None))]
#[allow(clippy::too_many_arguments, reason = "they are Python's keywords")]
pub fn explain(
    py: Python<'_>,
    xpath: &str,
    document: Option<&Bound<'_, PyAny>>,
    namespaces: Mapping<'_, '_>,
    version: &str,
    variables: Mapping<'_, '_>,
    format: &str,
    headers: Mapping<'_, '_>,
    source: Option<&str>,
) -> PyResult<Explanation> {
    let subscription = Subscription::new("xpath", xpath)
        .with_namespaces(arguments::namespaces(Namespaces::new(), namespaces)?)
        .with_variables(arguments::variables(Default::default(), variables)?)
        .with_version(arguments::version(version)?);
    Explanation::of(
        py,
        &subscription,
        &Limits::default(),
        arguments::format(format)?,
        document,
        &About::of(headers, source)?,
    )
}
