//! What decides how a document's bytes are read, beside the bytes.

use super::Format;
use crate::xml::Charset;

/// Two readings of the same bytes with the same options give the same events.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReadOptions {
    pub format: Format,
    /// The encoding that the transport names, which only a byte-order mark or lenient reading overrules.
    pub charset: Option<Charset>,
    pub leniency: Leniency,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Leniency {
    #[default]
    Strict,
    /// Faults that have one sensible reading are repaired, and the bytes may overrule the encoding's labels.
    Lenient,
    /// The same repairs, but the labels are taken at their word.
    TrustingLabels,
    /// As that, but with the text that the first release gave, to recognise what it stored.
    #[cfg(feature = "store")]
    FirstRelease,
    /// JSON that is sound but for the [holes](crate::json::HOLE) where values were cut out.
    #[cfg(feature = "store")]
    WithHoles,
}

impl Leniency {
    pub(super) fn has_holes(self) -> bool {
        #[cfg(feature = "store")]
        return self == Leniency::WithHoles;
        #[cfg(not(feature = "store"))]
        false
    }
}

impl ReadOptions {
    pub fn new(format: Format, charset: Option<Charset>, is_lenient: bool) -> ReadOptions {
        ReadOptions { format, charset, leniency: if is_lenient { Leniency::Lenient } else { Leniency::Strict } }
    }

    /// Reads a document as it was read when it was accepted, strictly or not. `format` and `charset` are those that this
    /// settled on.
    pub fn accepted(format: Format, charset: Option<Charset>) -> ReadOptions {
        ReadOptions { format, charset, leniency: Leniency::TrustingLabels }
    }

    pub fn is_lenient(self) -> bool {
        self.leniency != Leniency::Strict && !self.leniency.has_holes()
    }
}
