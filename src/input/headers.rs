//! The headers that go on with a message, whichever transport it came by.
//!
//! Four always do, for the broker's own use. The *kept* ones are those that an operator has named, and only they are
//! seen by XPaths and shown in events.

use super::KeptNames;
use super::kept_names::{is_among, is_header_name, is_own};
use crate::xml::{SOURCE_NAME, is_credential};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

const LONGEST_USUAL_VALUE: usize = 1024;
/// Each header that always goes on, as it is spelled when it is sent, and its key in stored JSON.
const USUAL: [(&str, &str); 4] = [
    (Headers::CONTENT_TYPE, "content_type"),
    ("traceparent", "traceparent"),
    ("tracestate", "tracestate"),
    (Headers::VIA, "via"),
];
/// What stands before a kept header's name in stored JSON.
const KEPT_KEY: &str = "kept ";
/// These say how a message travels or where it came from, and each outlet sets its own.
const OF_EVERY_TRANSPORT: [&str; 4] = ["content-type", "content-length", "content-encoding", "content-location"];

const LONGEST_KEPT_VALUE: usize = 4 << 10;
const MOST_KEPT_BYTES: usize = 16 << 10;
const MOST_KEPT: usize = 100;

/// Around the base64 of a value that is no line of text. It is an encoded word of RFC 2047.
const BINARY: [&str; 2] = ["=?binary?B?", "?="];

/// No value has a control character. A message's records share its lists.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Headers {
    usual: Arc<[(&'static str, String)]>,
    /// With their names as the publisher spelled them.
    kept: Arc<[(String, String)]>,
    /// Whether some were left out for a limit.
    is_incomplete: bool,
}

impl Headers {
    pub const CONTENT_TYPE: &str = "Content-Type";
    /// The identities of the logs whose outlets have sent the message, with commas between them. It does not begin
    /// with `Twigcast-`, since NATS workers drop such headers of a publisher's.
    pub const VIA: &str = "Via-Twigcast";

    /// Those of a transport's headers that go on. Names may be in any case, and the first of each counts.
    /// `framing` has the names that mean something to the transport.
    pub fn among<'a>(
        headers: impl Iterator<Item = (&'a str, &'a str)>,
        names: &KeptNames,
        framing: &[&str],
    ) -> Headers {
        let (mut usual, mut kept) = (Vec::new(), Vec::new());
        for (name, value) in headers {
            push_usual(&mut usual, name, value);
            if names.cover(name, framing) && names.cover(name, &OF_EVERY_TRANSPORT) {
                kept.push((name, value));
            }
        }
        Headers { usual: usual.into(), ..Headers::default() }.keeping(kept)
    }

    /// The same with further kept headers.
    pub fn keeping<'a>(mut self, more: impl IntoIterator<Item = (&'a str, &'a str)>) -> Headers {
        let mut more = more.into_iter().peekable();
        if more.peek().is_none() {
            return self;
        }
        let mut kept = self.kept.to_vec();
        let mut bytes: usize = kept.iter().map(|(name, value)| name.len() + value.len()).sum();
        for (name, value) in
            more.filter(|(name, _)| (is_header_name(name) || *name == SOURCE_NAME) && !is_credential(name))
        {
            if kept.iter().any(|earlier| earlier.0.eq_ignore_ascii_case(name)) {
                continue;
            }
            bytes += name.len() + value.len();
            if value.len() > LONGEST_KEPT_VALUE || bytes > MOST_KEPT_BYTES || kept.len() == MOST_KEPT {
                self.is_incomplete = true;
                break;
            }
            let is_break = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
            kept.push((name.into(), value.replace(is_break, " ").trim_matches(' ').into()));
        }
        Headers { kept: kept.into(), ..self }
    }

    /// Says so if not all that should be kept has been. Matching without those would give wrong answers.
    pub fn check(&self) -> Result<(), String> {
        let why = || {
            let (one, all) = (LONGEST_KEPT_VALUE >> 10, MOST_KEPT_BYTES >> 10);
            format!(
                "its kept headers are over the fixed limits of {one} KiB for a value, {all} KiB in all, and {MOST_KEPT} headers"
            )
        };
        if self.is_incomplete { Err(why()) } else { Ok(()) }
    }

    /// Bytes as a header's value, such that [`Headers::bytes_of`] gives them back.
    #[cfg_attr(not(feature = "amqp"), allow(dead_code))]
    pub fn value_of(bytes: &[u8]) -> Cow<'_, str> {
        let is_line =
            |text: &&str| !text.contains(char::is_control) && text.trim() == *text && !text.starts_with(BINARY[0]);
        str::from_utf8(bytes)
            .ok()
            .filter(is_line)
            .map_or_else(|| BINARY.join(&BASE64_STANDARD.encode(bytes)).into(), Cow::from)
    }

    #[cfg_attr(not(feature = "mqtt"), allow(dead_code))]
    pub fn bytes_of(value: &str) -> Vec<u8> {
        let encoded = value.strip_prefix(BINARY[0]).and_then(|rest| rest.strip_suffix(BINARY[1]));
        encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok()).unwrap_or_else(|| value.into())
    }

    pub fn is_empty(&self) -> bool {
        self.usual.is_empty() && self.kept.is_empty()
    }

    /// Those of the four that it has.
    pub fn usual(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.usual.iter().map(|(name, value)| (*name, &**value))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.usual().find(|header| header.0 == name).map(|header| header.1)
    }

    /// What XPaths see. It may have a stand-in for the source, under that attribute's name.
    pub fn kept(&self) -> &[(String, String)] {
        &self.kept
    }

    /// The kept ones as an event shows them.
    pub fn shown(&self) -> BTreeMap<String, &str> {
        let real = self.kept.iter().filter(|header| header.0 != SOURCE_NAME);
        real.map(|(name, value)| (name.to_ascii_lowercase(), &**value)).collect()
    }

    /// What an outlet sends on: the trace headers, and the kept ones but for those that would mean something to it.
    pub fn to_send<'a>(&'a self, framing: &'a [&str]) -> impl Iterator<Item = (&'a str, &'a str)> {
        let is_sent = move |name: &str| {
            let is_usual = self.usual.iter().any(|usual| usual.0.eq_ignore_ascii_case(name));
            name != SOURCE_NAME
                && !is_usual
                && !is_own(name)
                && !is_among(name, &OF_EVERY_TRANSPORT)
                && !is_among(name, framing)
        };
        let kept = self.kept.iter().map(|(name, value)| (&**name, &**value)).filter(move |header| is_sent(header.0));
        self.usual()
            .filter(|(name, _)| name.starts_with("trace"))
            .map(|(name, value)| -> (&str, _) { (name, value) })
            .chain(kept)
    }

    /// The same with another value for one of the four, or with none.
    pub fn with(&self, name: &str, value: Option<&str>) -> Headers {
        if self.get(name) == value {
            return self.clone();
        }
        let mut usual: Vec<_> = self.usual.iter().filter(|header| header.0 != name).cloned().collect();
        value.into_iter().for_each(|value| push_usual(&mut usual, name, value));
        Headers { usual: usual.into(), ..self.clone() }
    }
}

fn push_usual(usual: &mut Vec<(&'static str, String)>, name: &str, value: &str) {
    if let Some(&(name, _)) = USUAL.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
        && (1..=LONGEST_USUAL_VALUE).contains(&value.len())
        && value.bytes().all(|byte| byte == b'\t' || (b' '..=b'~').contains(&byte))
        && usual.iter().all(|&(earlier, _)| earlier != name)
    {
        usual.push((name, value.replace('\t', " ")));
    }
}

impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let usual = USUAL.iter().filter_map(|(name, key)| Some((Cow::from(*key), self.get(name)?)));
        serializer.collect_map(
            usual.chain(self.kept.iter().map(|(name, value)| ([KEPT_KEY, name].concat().into(), &**value))),
        )
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Headers, D::Error> {
        let mut stored = BTreeMap::<String, String>::deserialize(deserializer)?;
        let usual = USUAL.iter().filter_map(|&(name, key)| Some((name, stored.remove(key)?))).collect();
        let kept =
            stored.into_iter().filter_map(|(key, value)| Some((key.strip_prefix(KEPT_KEY)?.into(), value))).collect();
        Ok(Headers { usual, kept, is_incomplete: false })
    }
}
