//! The set of subscriptions.

use crate::arguments::{self, About, Document, Mapping};
use crate::errors;
use crate::explanation::Explanation;
use crate::gil::briefly_detached;
use crate::matches::Matches;
use crate::scan::Scan;
use pyo3::exceptions::{PyKeyError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict};
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::ThreadId;
use twigcast::{
    FilterBuilder, Format, Limits, LiveFilter, Matcher, Namespaces, OwnedMatches, Policy, RecipeDefaults,
    RecipeOptions, Subscription, SubscriptionError, Variables, XPathVersion,
};

/// A matcher has caches of its own, so no more than this many are kept between calls.
const MOST_IDLE_MATCHERS: usize = 64;

/// XPath subscriptions by id, compiled into one automaton.
///
/// `namespaces` maps prefixes to URIs, and "" is the default namespace of elements. `version` is that of
/// XPath, "1.0" or "3.1". `format` is "xml", "json", or "auto", which takes what begins with { or [ for JSON.
/// With `lenient`, common faults in documents are repaired. `limits` overrides
/// bounds by name, as in {"max_depth": 100}. `variables` maps names to the values of $name: strings,
/// numbers, booleans, or lists of strings or of numbers.
///
/// Any number of threads can share a filter, and change it. Matching releases the GIL.
#[pyclass(frozen, module = "twigcast")]
pub struct Filter {
    live: LiveFilter,
    settings: Settings,
    /// Each with the thread that used it last, whose processor may still hold its caches.
    idle: Mutex<Vec<(ThreadId, Box<Matcher>)>>,
}

struct Settings {
    namespaces: Namespaces,
    variables: Variables,
    version: XPathVersion,
    format: Format,
    lenient: bool,
    limits: Limits,
    /// The limits as they were given, for pickling.
    given_limits: Vec<(String, usize)>,
}

/// A subscription as it is pickled: its id, XPath, subscriber, `select`, version, namespaces, and its variables and
/// policy in JSON.
type Pickled = (String, String, String, Option<String>, String, Vec<(String, String)>, String, String);

fn pairs(namespaces: &Namespaces) -> Vec<(String, String)> {
    namespaces.iter().map(|(prefix, uri)| (prefix.into(), uri.into())).collect()
}

fn as_json(variables: &Variables) -> String {
    serde_json::json!(variables).to_string()
}

impl Settings {
    fn of(
        namespaces: Mapping<'_, '_>,
        version: &str,
        (format, lenient): (&str, bool),
        limits: Mapping<'_, '_>,
        variables: Mapping<'_, '_>,
    ) -> PyResult<Settings> {
        let variables = arguments::variables(Variables::new(), variables)?;
        let namespaces = arguments::namespaces(Namespaces::new(), namespaces)?;
        Ok(Settings {
            namespaces,
            variables,
            version: arguments::version(version)?,
            format: arguments::format(format)?,
            lenient,
            limits: arguments::limits(limits)?,
            given_limits: arguments::entries(limits)?,
        })
    }

    fn subscription(&self, id: String, xpath: String) -> Subscription {
        Subscription::new(id, xpath)
            .with_namespaces(self.namespaces.clone())
            .with_variables(self.variables.clone())
            .with_version(self.version)
    }

    fn compile(
        self,
        py: Python<'_>,
        fill: impl FnOnce(&Settings, &mut FilterBuilder) -> Result<(), SubscriptionError> + Send,
    ) -> PyResult<Filter> {
        let compiled = py.detach(|| {
            let mut builder = FilterBuilder::with_limits(self.limits.clone());
            builder.set_files_version(self.version);
            builder.set_files_variables(self.variables.clone());
            fill(&self, &mut builder)
                .map(|()| (builder.warnings().collect::<Vec<_>>(), LiveFilter::new(builder.build())))
        });
        let (warnings, live) = compiled.map_err(|error| errors::of_subscription(py, &error))?;
        errors::warn(py, warnings).map(|()| Filter { live, settings: self, idle: Mutex::default() })
    }
}

impl Filter {
    fn idle(&self) -> MutexGuard<'_, Vec<(ThreadId, Box<Matcher>)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with_matcher<T>(&self, format: Format, work: impl FnOnce(&mut Matcher) -> T) -> T {
        let thread = std::thread::current().id();
        let kept = {
            let mut idle = self.idle();
            idle.iter().position(|matcher| matcher.0 == thread).map(|own| idle.swap_remove(own)).or_else(|| idle.pop())
        };
        let mut matcher = kept.map_or_else(|| Box::new(self.live.matcher()), |kept| kept.1);
        matcher.set_lenient(self.settings.lenient);
        matcher.set_format(format);
        let result = work(&mut matcher);
        let mut idle = self.idle();
        if idle.len() < MOST_IDLE_MATCHERS {
            idle.push((thread, matcher));
        }
        result
    }
}

#[pymethods]
impl Filter {
    #[new]
    #[pyo3(signature = (subscriptions=None, namespaces=None, version="1.0", *, format="auto", lenient=false, limits=None, variables=None))]
    #[allow(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn new(
        py: Python<'_>,
        subscriptions: Mapping<'_, '_>,
        namespaces: Mapping<'_, '_>,
        version: &str,
        format: &str,
        lenient: bool,
        limits: Mapping<'_, '_>,
        variables: Mapping<'_, '_>,
    ) -> PyResult<Filter> {
        let subscriptions = arguments::entries::<String>(subscriptions)?;
        Settings::of(namespaces, version, (format, lenient), limits, variables)?.compile(py, |settings, builder| {
            subscriptions.into_iter().try_for_each(|(id, xpath)| builder.add(settings.subscription(id, xpath)))
        })
    }

    /// Reads a list file, a *.toml file, or a folder of *.xpath and *.toml files.
    ///
    /// `namespaces` and `version` hold where a file declares nothing else.
    #[staticmethod]
    #[pyo3(signature = (path, namespaces=None, version="1.0", *, format="auto", lenient=false, limits=None, variables=None))]
    #[allow(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn load(
        py: Python<'_>,
        path: PathBuf,
        namespaces: Mapping<'_, '_>,
        version: &str,
        format: &str,
        lenient: bool,
        limits: Mapping<'_, '_>,
        variables: Mapping<'_, '_>,
    ) -> PyResult<Filter> {
        // This raises the OSError that Python's own functions would.
        py.import("os")?.call_method1("stat", (path.as_os_str(),))?;
        let settings = Settings::of(namespaces, version, (format, lenient), limits, variables)?;
        settings.compile(py, |settings, builder| builder.add_path(&path, &settings.namespaces))
    }

    /// Adds a subscription, or replaces the one with this id. An id is 1 to 128 of A-Z a-z 0-9 _ -.
    ///
    /// With `select`, a match also gives what the XPath selects: as "text", "xml" or "json". With "snippets" it
    /// gives the places at which words() found something.
    /// `namespaces` and `variables` add to the filter's, and `version` overrides the filter's.
    ///
    /// Of a `group`'s subscriptions that match, only the one with the highest `priority` counts. A match is dropped if one
    /// with the same string for the XPath `key` counted less than `once_per` ago, such as "10m", or if the XPath
    /// `when_changed` has the same string as it had then. From the time `expires` on, nothing matches.
    #[pyo3(signature = (id, xpath, *, select=None, namespaces=None, version=None, variables=None, group=None, priority=0, key=None, once_per=None, when_changed=None, expires=None, enabled=true, description=None))]
    #[allow(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn add(
        &self,
        py: Python<'_>,
        id: String,
        xpath: String,
        select: Option<&str>,
        namespaces: Mapping<'_, '_>,
        version: Option<&str>,
        variables: Mapping<'_, '_>,
        group: Option<String>,
        priority: i64,
        key: Option<String>,
        once_per: Option<String>,
        when_changed: Option<String>,
        expires: Option<String>,
        enabled: bool,
        description: Option<String>,
    ) -> PyResult<()> {
        let mut policy = Policy::default();
        (policy.group, policy.priority, policy.key, policy.once_per) = (group, priority, key, once_per);
        (policy.when_changed, policy.expires, policy.enabled, policy.description) =
            (when_changed, expires, enabled, description);
        let mut subscription = Subscription::new(&id, xpath)
            .with_policy(policy)
            .with_namespaces(arguments::namespaces(self.settings.namespaces.clone(), namespaces)?)
            .with_variables(arguments::variables(self.settings.variables.clone(), variables)?)
            .with_version(version.map_or(Ok(self.settings.version), arguments::version)?);
        if let Some(select) = select {
            subscription = subscription.with_select(arguments::select(select)?);
        }
        let refused = |error| errors::of_subscription(py, &error);
        // A warning that is turned into an error must leave the filter as it was, so it comes first.
        let explanation = twigcast::Explanation::of(&subscription, &self.settings.limits).map_err(refused)?;
        errors::warn(py, explanation.warnings().iter().map(|warning| format!("{id}, {warning}")))?;
        py.detach(|| self.live.insert(subscription)).map(drop).map_err(refused)
    }

    /// Removes a subscription, and says whether it was there.
    fn remove(&self, py: Python<'_>, id: &str) -> bool {
        py.detach(|| self.live.remove(id))
    }

    /// Matches one document, given as bytes or str. `format` overrides the filter's.
    ///
    /// `headers` and `source` are what header() and source() give.
    #[pyo3(name = "match", signature = (document, *, headers=None, source=None, format=None))]
    fn match_one(
        &self,
        py: Python<'_>,
        document: &Bound<'_, PyAny>,
        headers: Mapping<'_, '_>,
        source: Option<&str>,
        format: Option<&str>,
    ) -> PyResult<Matches> {
        let format = format.map_or(Ok(self.settings.format), arguments::format)?;
        let (document, about) = (Document::of(document)?, About::of(headers, source)?);
        let found = briefly_detached(py, || {
            self.with_matcher(format, |matcher| matcher.match_document(document.with(&about)).map(OwnedMatches::from))
        });
        found
            .map(|found| Matches { found, document: None, member: None })
            .map_err(|error| errors::of_document(py, &error))
    }

    /// Matches each document in a path or a binary file, as it is read. It may be packed with gzip, bzip2, xz or zstd.
    /// Of a zip or a tar, the members with the usual endings are read, or those that the globs in `include` name.
    ///
    /// With `split`, each outermost element on that path is a document. With `concat`, documents follow
    /// one another, and with `lines` each line is one. It uses the subscriptions as they are at this call.
    /// With `unwrap`, each string that this XPath selects is a document, in place of its envelope. With `keep_ancestors`
    /// a split record stands inside its ancestors, and `keep` has the paths of earlier elements that stay there too.
    ///
    /// A faulty document raises DocumentError, and the scan can then go on. If `on_error` is given, that
    /// is called with the error instead.
    #[pyo3(signature = (source, *, split=None, concat=false, lines=false, format=None, lenient=None, on_error=None, unwrap=None, keep_ancestors=false, keep=None, include=None, headers=None))]
    #[allow(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn scan(
        &self,
        source: &Bound<'_, PyAny>,
        split: Option<&str>,
        concat: bool,
        lines: bool,
        format: Option<&str>,
        lenient: Option<bool>,
        on_error: Option<Py<PyAny>>,
        unwrap: Option<String>,
        keep_ancestors: bool,
        keep: Option<Vec<String>>,
        include: Option<Vec<String>>,
        headers: Mapping<'_, '_>,
    ) -> PyResult<Scan> {
        if concat && lines {
            return Err(PyValueError::new_err("concat and lines cannot be used together"));
        }
        let format = format.map(arguments::format).transpose()?;
        let (split, keep, include) = (split.map(Into::into), keep.unwrap_or_default(), include.unwrap_or_default());
        let options = RecipeOptions { format, concat, lines, include, unwrap, split, keep_ancestors, keep, lenient };
        let Settings { namespaces, variables, version, format, lenient, .. } = &self.settings;
        let (namespaces, variables) = (namespaces.clone(), variables.clone());
        let defaults = RecipeDefaults { namespaces, variables, version: *version, format: *format, lenient: *lenient };
        let recipe = options.recipe(&defaults).map_err(|error| errors::of_recipe(source.py(), error))?;
        let filter = self.live.snapshot();
        errors::warn(source.py(), filter.warning_of_split(&recipe))?;
        Scan::start(source, filter, recipe, About::of(headers, None)?, on_error)
    }

    /// Says how the subscription with this id runs and, given a document, where it stops matching.
    #[pyo3(signature = (id, document=None, *, headers=None, source=None))]
    fn explain(
        &self,
        py: Python<'_>,
        id: &str,
        document: Option<&Bound<'_, PyAny>>,
        headers: Mapping<'_, '_>,
        source: Option<&str>,
    ) -> PyResult<Explanation> {
        let subscription = self.live.snapshot().get(id).ok_or_else(|| PyKeyError::new_err(id.to_owned()))?;
        Explanation::of(
            py,
            &subscription,
            &self.settings.limits,
            self.settings.format,
            document,
            &About::of(headers, source)?,
        )
    }

    /// With `__getstate__`, it lets a filter be pickled. The copy is compiled anew.
    fn __getnewargs_ex__<'py>(&self, py: Python<'py>) -> PyResult<((), Bound<'py, PyDict>)> {
        let (settings, keywords) = (&self.settings, PyDict::new(py));
        keywords.set_item("namespaces", pairs(&settings.namespaces).into_py_dict(py)?)?;
        keywords.set_item("version", settings.version.to_string())?;
        keywords.set_item("format", settings.format.to_string())?;
        keywords.set_item("lenient", settings.lenient)?;
        keywords.set_item("limits", settings.given_limits.clone().into_py_dict(py)?)?;
        keywords.set_item("variables", py.import("json")?.call_method1("loads", (as_json(&settings.variables),))?)?;
        Ok(((), keywords))
    }

    fn __getstate__(&self) -> Vec<Pickled> {
        let pickled = |it: Subscription| {
            let select = it.select().map(|select| format!("{select:?}").to_lowercase());
            let (version, variables) = (it.version().to_string(), as_json(it.variables()));
            (
                it.id().into(),
                it.xpath().into(),
                it.subscriber().into(),
                select,
                version,
                pairs(it.namespaces()),
                variables,
                serde_json::json!(it.policy()).to_string(),
            )
        };
        self.live.snapshot().subscriptions().map(pickled).collect()
    }

    fn __setstate__(&self, py: Python<'_>, state: Vec<Pickled>) -> PyResult<()> {
        for (id, xpath, subscriber, select, version, namespaces, variables, policy) in state {
            let namespaces =
                namespaces.into_iter().fold(Namespaces::new(), |all, (prefix, uri)| all.with_prefix(prefix, uri));
            let mut subscription = Subscription::new(id, xpath)
                .with_subscriber(subscriber)
                .with_policy(serde_json::from_str(&policy).map_err(|why| PyValueError::new_err(why.to_string()))?)
                .with_version(arguments::version(&version)?)
                .with_namespaces(namespaces)
                .with_variables(
                    serde_json::from_str(&variables).map_err(|why| PyValueError::new_err(why.to_string()))?,
                );
            if let Some(select) = select {
                subscription = subscription.with_select(arguments::select(&select)?);
            }
            self.live.insert(subscription).map_err(|error| errors::of_subscription(py, &error))?;
        }
        Ok(())
    }

    fn __len__(&self) -> usize {
        self.live.snapshot().len()
    }

    fn __contains__(&self, id: &str) -> bool {
        self.live.snapshot().get(id).is_some()
    }

    fn __repr__(&self) -> String {
        format!("<Filter of {} subscriptions>", self.__len__())
    }
}
