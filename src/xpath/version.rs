//! The versions of XPath.

/// Which XPath a subscription is written in.
///
/// ```
/// use twigcast::{Filter, Subscription, XPathVersion};
///
/// let overdue = Subscription::new("overdue", "/invoice[xs:date(due) < xs:date('2027-01-01')]");
/// let mut builder = Filter::builder();
/// builder.add(overdue.with_version(XPathVersion::V3_1))?;
/// let mut matcher = builder.build().matcher();
/// assert_eq!(matcher.match_bytes(b"<invoice><due>2026-12-24</due></invoice>")?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize)]
#[non_exhaustive]
pub enum XPathVersion {
    /// XPath 1.0, with a few additions.
    #[default]
    #[serde(rename = "1.0")]
    V1_0,
    /// XPath 3.1, without schema types, function items and other documents.
    #[serde(rename = "3.1")]
    V3_1,
}

impl std::fmt::Display for XPathVersion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == XPathVersion::V1_0 { "1.0" } else { "3.1" })
    }
}

/// A text that names no [`XPathVersion`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownVersion(String);

impl std::fmt::Display for UnknownVersion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the XPath version {:?} is neither 1.0 nor 3.1; for 2.0 and 3.0, choose 3.1", self.0)
    }
}

impl std::error::Error for UnknownVersion {}

impl std::str::FromStr for XPathVersion {
    type Err = UnknownVersion;

    fn from_str(text: &str) -> Result<XPathVersion, UnknownVersion> {
        match text {
            "1.0" => Ok(XPathVersion::V1_0),
            "3.1" => Ok(XPathVersion::V3_1),
            _ => Err(UnknownVersion(super::strings::shortened(text))),
        }
    }
}

impl<'de> serde::Deserialize<'de> for XPathVersion {
    /// People write the version with quotes and without.
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<XPathVersion, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(untagged, expecting = "an XPath version, \"1.0\" or \"3.1\"")]
        enum Written {
            Text(String),
            Number(f64),
        }
        let text = match Written::deserialize(deserializer)? {
            Written::Text(text) => text,
            Written::Number(number) => format!("{number:?}"),
        };
        text.parse().map_err(serde::de::Error::custom)
    }
}
