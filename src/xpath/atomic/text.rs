//! A string that is cheap to clone.

use std::sync::Arc;

/// Borrowed from the document or the XPath, or else built once and shared.
#[derive(Clone, Debug)]
pub(crate) enum Text<'t> {
    Borrowed(&'t str),
    Built(Arc<String>),
}

impl<'t> Text<'t> {
    /// A part of it, which stays borrowed if the whole is.
    pub fn part(&self, part: impl Fn(&str) -> &str) -> Text<'t> {
        match self {
            Text::Borrowed(text) => Text::Borrowed(part(text)),
            Text::Built(text) if part(text).len() == text.len() => self.clone(),
            Text::Built(text) => part(text).to_owned().into(),
        }
    }
}

impl Default for Text<'_> {
    fn default() -> Self {
        Text::Borrowed("")
    }
}

impl std::ops::Deref for Text<'_> {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        match self {
            Text::Borrowed(text) => text,
            Text::Built(text) => text,
        }
    }
}

impl PartialEq for Text<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<'t> From<&'t str> for Text<'t> {
    fn from(text: &'t str) -> Text<'t> {
        Text::Borrowed(text)
    }
}

impl From<String> for Text<'_> {
    fn from(text: String) -> Self {
        Text::Built(Arc::new(text))
    }
}

impl Eq for Text<'_> {}

impl PartialOrd for Text<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some((**self).cmp(other))
    }
}

impl std::hash::Hash for Text<'_> {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}
