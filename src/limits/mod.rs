//! The bounds on everything that input can make grow.

#[cfg(feature = "broker")]
pub(crate) mod size;

const MIB: usize = 1 << 20;

/// Bounds on documents and XPaths. Passing one is an ordinary error, which names the
/// command-line option of the same name.
///
/// ```
/// let mut limits = twigcast::Limits::default();
/// limits.max_depth = 50_000;
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Elements open at once, or in JSON objects and arrays.
    pub max_depth: usize,
    /// Attributes on one element, namespace declarations included.
    pub max_attributes: usize,
    /// Bytes in one tag, comment, processing instruction, DOCTYPE, JSON key or number. Text, CDATA and strings stream.
    pub max_token_size: usize,
    /// Bytes that entities, or the long keys of JSON arrays, may add to a document, beyond ten times its own size.
    pub max_entity_growth: usize,
    /// Bytes of one value that a test has to see whole, as `matches` does.
    pub max_value_size: usize,
    /// Bytes of a document that has to be kept: to print, store or split it, or to build its tree.
    pub max_document_size: usize,
    /// Bytes of the tree that general subscriptions and selections run on.
    pub max_tree_memory: usize,
    /// Steps that one subscription may take on one document's tree.
    pub max_steps: u64,
    /// Bytes in one XPath.
    pub max_xpath_length: usize,
    /// Brackets, predicates and calls inside one another in one XPath.
    pub max_xpath_depth: usize,
    /// Bytes of one compiled regular expression.
    pub max_regex_size: usize,
    /// Bytes of each lazy DFA. A full cache is no error: the NFA takes over.
    pub dfa_cache_size: usize,
    /// Bytes of compiled regular expressions that each thread keeps. A full cache is no error:
    /// some are dropped, and compiled again when they are needed.
    pub pattern_cache_size: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            max_depth: 10_000,
            max_attributes: 10_000,
            max_token_size: 32 * MIB,
            max_entity_growth: 8 * MIB,
            max_value_size: 256 * MIB,
            max_document_size: 512 * MIB,
            max_tree_memory: 1024 * MIB,
            max_steps: 100_000_000,
            max_xpath_length: MIB,
            max_xpath_depth: 100,
            max_regex_size: 10 * MIB,
            dfa_cache_size: 64 * MIB,
            pattern_cache_size: 64 * MIB,
        }
    }
}

impl Limits {
    /// For reading again what was once accepted, whichever limits that took.
    #[cfg(feature = "store")]
    pub(crate) fn for_accepted() -> Limits {
        let most = usize::MAX / 2;
        Limits {
            max_depth: most,
            max_attributes: most,
            max_token_size: most,
            max_entity_growth: most,
            ..Limits::default()
        }
    }
}

/// The one wording of every limit error.
pub(crate) fn exceeded(what: &str, limit: impl std::fmt::Display, option: &str) -> String {
    format!("{what} is over the limit of {limit}; raise it with --{option}")
}
