//! The headers that go on with a message, whichever transport it came by.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::collections::BTreeMap;
use std::sync::Arc;

const LONGEST_VALUE: usize = 1024;
/// Each header that is kept, as it is spelled when it is sent on, and its key in stored JSON.
const KEPT: [(&str, &str); 4] = [
    (Headers::CONTENT_TYPE, "content_type"),
    ("traceparent", "traceparent"),
    ("tracestate", "tracestate"),
    (Headers::VIA, "via"),
];

/// Names with their values, which are printable ASCII. A message's records share one list.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Headers(Arc<[(&'static str, String)]>);

impl Headers {
    pub const CONTENT_TYPE: &str = "Content-Type";
    /// The identities of the logs whose outlets have sent the message, with commas between them. It does not begin
    /// with `Twigcast-`, since NATS workers drop such headers of a publisher's.
    pub const VIA: &str = "Via-Twigcast";

    /// Those of a transport's headers that are kept. Names may be in any case, and the first of each counts.
    pub fn among<'a>(headers: impl Iterator<Item = (&'a str, &'a str)>) -> Headers {
        let mut kept = Vec::new();
        for (name, value) in headers {
            if let Some(&(name, _)) = KEPT.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
                && (1..=LONGEST_VALUE).contains(&value.len())
                && value.bytes().all(|byte| byte == b'\t' || (b' '..=b'~').contains(&byte))
                && kept.iter().all(|&(earlier, _)| earlier != name)
            {
                kept.push((name, value.replace('\t', " ")));
            }
        }
        Headers(kept.into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().map(|(name, value)| (*name, &**value))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|header| header.0 == name).map(|header| header.1)
    }

    pub fn trace(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.iter().filter(|(name, _)| name.starts_with("trace"))
    }

    /// The same with another value for one name, or with none.
    pub fn with(&self, name: &str, value: Option<&str>) -> Headers {
        if self.get(name) == value {
            return self.clone();
        }
        let others = self.iter().filter_map(|(own, value)| (own != name).then_some((own, value)));
        Headers::among(value.map(|value| (name, value)).into_iter().chain(others))
    }
}

impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(KEPT.iter().filter_map(|(name, key)| Some((key, self.get(name)?))))
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Headers, D::Error> {
        let mut stored = BTreeMap::<String, String>::deserialize(deserializer)?;
        Ok(Headers(KEPT.iter().filter_map(|&(name, key)| Some((name, stored.remove(key)?))).collect()))
    }
}
