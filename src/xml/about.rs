//! What is known of a document beside its bytes: its source and its headers.
//!
//! They are attributes of the document node, in a namespace that no document can have. So a test on one is planned and
//! indexed like that on any attribute. No wildcard admits them.

use super::Name;
use std::borrow::Cow;

pub(crate) const MESSAGE_NAMESPACE: &str = "\0message";
/// The local name of the source. No header's name has a colon.
pub(crate) const SOURCE_NAME: &str = ":source";

const CREDENTIALS: [&str; 4] = ["authorization", "proxy-authorization", "cookie", "set-cookie"];

pub(crate) fn is_credential(header: &str) -> bool {
    CREDENTIALS.iter().any(|name| name.eq_ignore_ascii_case(header))
}

#[derive(Clone, Copy, Default)]
pub(crate) struct About<'a> {
    pub source: Option<&'a str>,
    pub headers: &'a [(String, String)],
}

impl About<'_> {
    /// Visits each as an attribute, with its name in lower case. Of equal names the first counts.
    #[inline]
    pub fn each(self, mut visit: impl FnMut(Name<'_>, &str)) {
        let mut visit =
            |local: &str, value| visit(Name { qualified: local, local, namespace: MESSAGE_NAMESPACE }, value);
        self.source.into_iter().for_each(|source| visit(SOURCE_NAME, source));
        for (at, (name, value)) in self.headers.iter().enumerate() {
            let is_repeat = self.headers[..at].iter().any(|earlier| earlier.0.eq_ignore_ascii_case(name))
                || name == SOURCE_NAME && self.source.is_some();
            if !is_repeat && !is_credential(name) {
                let has_capitals = name.bytes().any(|byte| byte.is_ascii_uppercase());
                visit(&if has_capitals { name.to_ascii_lowercase().into() } else { Cow::from(name) }, value);
            }
        }
    }
}
