//! The log's identity: a random name in the output stream's metadata, which a restore or an edit keeps.

use super::stream::{Stream, head, milliseconds};
use crate::broker::backend::{Result, entry_name};
use crate::broker::delivery::{Entry, Place};
use crate::broker::support::short_hash;
use async_nats::jetstream::stream::Info;
use std::collections::HashMap;

const NAME: &str = "twigcast.id";
const UNTIMED_UNTIL: &str = "twigcast.untimed_until";

#[derive(Clone, PartialEq)]
pub(super) struct Identity {
    pub name: String,
    /// Entries up to this time were in the stream before it had this metadata. They keep the names that they had.
    untimed_until: i64,
}

impl Identity {
    pub fn random() -> Identity {
        Identity { name: format!("{:012x}", fastrand::u64(..) >> 16), untimed_until: 0 }
    }

    pub fn in_metadata(info: &Info) -> Option<Identity> {
        let metadata = &info.config.metadata;
        let name =
            metadata.get(NAME).filter(|name| name.len() <= 64 && name.bytes().all(|it| it.is_ascii_alphanumeric()))?;
        let untimed_until = metadata.get(UNTIMED_UNTIL).and_then(|time| time.parse().ok()).unwrap_or_default();
        Some(Identity { name: name.clone(), untimed_until })
    }

    pub fn to_metadata(&self) -> HashMap<String, String> {
        [(NAME.into(), self.name.clone()), (UNTIMED_UNTIL.into(), self.untimed_until.to_string())].into()
    }

    /// A stream without one gets the name under which version 0.1.0 stored positions in it, so that those hold.
    pub async fn of(stream: &Stream, info: &Info) -> Identity {
        if let Some(identity) = Identity::in_metadata(info) {
            return identity;
        }
        let name = short_hash(format!("{} {}", stream.name, info.created.unix_timestamp()).as_bytes())[..12].into();
        let identity = Identity { name, untimed_until: head(&info.state).time };
        if let Err(error) = identity.write_to(stream).await {
            tracing::warn!("{error}; a restore of the stream may change the ids of repeated webhook calls");
        }
        identity
    }

    /// It leaves an identity that another worker has just written.
    pub async fn write_to(&self, stream: &Stream) -> Result<()> {
        let edited = stream.edit(|config| {
            if config["metadata"][NAME].is_null() {
                self.to_metadata().into_iter().for_each(|(key, value)| config["metadata"][key] = value.into());
            }
        });
        edited.await.map_err(|error| error.during(format_args!("cannot add an id to the stream {}", stream.name)))
    }

    pub fn name_of(&self, entry: &Entry) -> String {
        entry_name(&self.name, entry, entry.time > self.untimed_until)
    }

    /// Where to go on from a place without a time, as version 0.1.0 stored them, in the log named `log`.
    pub fn carry_over(&self, info: &Info, log: &str, place: Place) -> Place {
        let state = &info.state;
        // Messages from before a stream's creation show that a restore or an edit changed that time, and so the name.
        let was_renamed = state.messages > 0
            && milliseconds(state.first_timestamp.unix_timestamp_nanos())
                < milliseconds(info.created.unix_timestamp_nanos());
        let holds = (log == self.name || was_renamed) && place.position <= state.last_sequence;
        if holds { place } else { Place::default() }
    }
}
