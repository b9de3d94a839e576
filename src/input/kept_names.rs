//! The names of the headers that an operator wants to go on with documents.

use crate::xml::is_credential;
use std::sync::Arc;

/// No `*` covers the names that begin or end so. They are twigcast's and NATS's own.
const OWN_STARTS: [&str; 2] = ["twigcast-", "nats-"];
const OWN_END: &str = "-twigcast";

/// Names in lower case, each of which may end in `*`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct KeptNames(Arc<[String]>);

/// Whether it is a token of HTTP, which every protocol can carry as a name.
pub(super) fn is_header_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    (1..=255).contains(&name.len()) && name.bytes().all(is_allowed)
}

fn starts_with(name: &str, start: &str) -> bool {
    name.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start))
}

pub(super) fn is_own(name: &str) -> bool {
    let end = name.get(name.len().saturating_sub(OWN_END.len())..);
    OWN_STARTS.iter().any(|start| starts_with(name, start)) || end.is_some_and(|end| end.eq_ignore_ascii_case(OWN_END))
}

pub(super) fn is_among(name: &str, names: &[&str]) -> bool {
    names
        .iter()
        .any(|known| known.strip_suffix('*').map_or(known.eq_ignore_ascii_case(name), |start| starts_with(name, start)))
}

impl KeptNames {
    pub fn new<'a>(names: impl IntoIterator<Item = &'a String>) -> Result<KeptNames, String> {
        let checked = |name: &String| match name {
            _ if is_credential(name) => Err(format!("{name} holds credentials, which are never kept")),
            _ if !is_header_name(name) || name[..name.len() - 1].contains('*') => {
                Err(format!("{name:?} is not a header's name, or the start of one before a *"))
            }
            _ => Ok(name.to_ascii_lowercase()),
        };
        names.into_iter().map(checked).collect::<Result<_, _>>().map(KeptNames)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `framing` has the names that mean something to the protocol by which the header came.
    pub(super) fn cover(&self, name: &str, framing: &[&str]) -> bool {
        self.0.iter().any(|kept| match kept.strip_suffix('*') {
            Some(start) => {
                starts_with(name, start)
                    && is_header_name(name)
                    && !is_credential(name)
                    && !is_own(name)
                    && !is_among(name, framing)
            }
            None => kept.eq_ignore_ascii_case(name),
        })
    }
}
