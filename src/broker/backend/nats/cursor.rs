//! Reading what a stream already holds, a page at a time.
//!
//! A consumer is the fast way, but the server may refuse one, and it may live on a replica that lags.
//! So single messages are asked of the leader too, and only the leader's word ends the reading.

use super::stream::{StoredMessage, Stream, dropped, head};
use super::tail::{CHUNK, Tail};
use crate::broker::backend::Result;
use crate::broker::delivery::Place;
use async_nats::jetstream::stream::Info;

/// So many messages are asked for singly before a consumer is made, as most readers lack only a few.
const FEW: usize = 2;

pub(super) struct Cursor {
    stream: Stream,
    pub filter: String,
    pub place: Place,
    tail: Option<Tail>,
}

#[derive(Default)]
pub(super) struct Page {
    pub messages: Vec<StoredMessage>,
    /// Messages up to this position may have been dropped before they were read.
    pub gap: Option<u64>,
    /// The stream was replaced, and the cursor has gone back to where it differs.
    pub is_rewound: bool,
    /// Set when nothing is left to read: the stream as it was just before that was found.
    pub end: Option<Info>,
}

impl Cursor {
    pub fn new(stream: &Stream, filter: String, after: Place) -> Cursor {
        Cursor { stream: stream.clone(), filter, place: after, tail: None }
    }

    pub fn has_consumer(&self) -> bool {
        self.tail.is_some()
    }

    /// After an error the cursor is where it was.
    pub async fn page(&mut self) -> Result<Page> {
        let mut page = Page::default();
        if let Some(mut tail) = self.tail.take() {
            page.messages = tail.fetch().await.unwrap_or_default();
            self.tail = Some(tail).filter(|_| !page.messages.is_empty());
        }
        let before = self.place;
        let completed = self.complete(&mut page).await;
        if completed.is_err() {
            self.place = before;
            self.tail = None;
        }
        completed.map(|()| page)
    }

    async fn complete(&mut self, page: &mut Page) -> Result<()> {
        let info = self.stream.info().await?;
        let state = &info.state;
        let mut place = page.messages.last().map_or(self.place, |last| last.place);
        // A consumer that still answers vouches for its stream.
        if self.tail.is_none()
            && let Some(rewound) = self.stream.rewind(state, place).await?
        {
            place = rewound;
            page.is_rewound = true;
        }
        let is_unbroken = place.position == self.place.position + page.messages.len() as u64 && self.tail.is_some();
        page.gap = match page.is_rewound {
            true => Some(place.position),
            false => Some(dropped(state)).filter(|&dropped| dropped > self.place.position && !is_unbroken),
        };
        self.place = place;
        // The message's own time is taken, since clocks can step back and the head's may be earlier.
        if place.time == 0 && (1..=state.last_sequence).contains(&place.position) {
            let found = self.stream.message_from(place.position, ">").await?;
            self.place.time = found.map_or(head(state), |message| message.place).time;
        }
        match &self.tail {
            Some(tail) if tail.is_behind => {}
            Some(_) if self.next_message().await?.is_some() => {}
            Some(_) => page.end = Some(info),
            None => self.read_afresh(info, page).await?,
        }
        if let Some(end) = page.end.as_ref().map(|info| head(&info.state)) {
            self.tail = None;
            if end.position > self.place.position {
                self.place = end;
            }
        }
        Ok(())
    }

    async fn next_message(&self) -> Result<Option<StoredMessage>> {
        self.stream.message_from(self.place.position.saturating_add(1), &self.filter).await
    }

    async fn read_afresh(&mut self, info: Info, page: &mut Page) -> Result<()> {
        let few = if self.stream.api.is_remote() { 0 } else { FEW };
        let mut bytes = 0;
        while page.messages.len() < CHUNK.messages && bytes < CHUNK.bytes {
            let is_more = self.place.position < info.state.last_sequence;
            if is_more && page.messages.len() == few && self.read_through_consumer(&info, page).await {
                break;
            }
            let Some(message) = (if is_more { self.next_message().await? } else { None }) else {
                page.end = Some(info);
                break;
            };
            bytes += message.size;
            self.place = message.place;
            page.messages.push(message);
        }
        Ok(())
    }

    /// Says whether that worked.
    async fn read_through_consumer(&mut self, info: &Info, page: &mut Page) -> bool {
        let opened = Tail::open(&self.stream, info, vec![self.filter.clone()], self.place.position).await;
        let Ok(mut tail) = opened.inspect_err(|error| tracing::debug!("reading single messages: {error}")) else {
            return false;
        };
        let messages = tail.fetch().await.unwrap_or_default();
        let Some(last) = messages.last() else { return false };
        self.place = last.place;
        self.tail = Some(tail);
        page.messages.extend(messages);
        true
    }
}
