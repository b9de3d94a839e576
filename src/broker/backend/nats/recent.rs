//! The latest deliveries for this worker's readers, through one consumer that they all share.
//!
//! A *session* lasts as long as one such consumer, and begins at the stream's head. A reader may take
//! from it once it has caught up with the stream during that session.

use super::stream::{StoredMessage, Stream, dropped, head};
use super::tail::{CHUNK, Tail};
use crate::broker::backend::{Result, StorageError};
use crate::broker::delivery::Place;
use crate::lock;
use futures_util::FutureExt;
use hashbrown::HashMap;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{Notify, watch};

const KEPT_BYTES: usize = 8 << 20;
/// What a message is taken to cost beyond its bytes.
const MESSAGE_BYTES: usize = 512;
/// With more subjects than this the consumer takes all, so that a new reader needs no new session.
const MOST_FILTERS: usize = 32;
/// How often the stream is looked at while no consumer can be had.
const POLL: Duration = Duration::from_millis(250);

pub(super) struct Recent {
    pub stream: Stream,
    /// The filter for every subscriber's deliveries.
    everyone: String,
    state: Mutex<State>,
    interests_changed: Notify,
}

#[derive(Default)]
struct State {
    session: u64,
    /// The client's count of connections when the session began.
    connections: u64,
    takes_all: bool,
    /// How far the session has got.
    end: Place,
    messages: VecDeque<StoredMessage>,
    bytes: usize,
    interests: HashMap<String, Interest>,
}

/// What is known for the readers of one filter. Each holds a receiver of `news`.
#[derive(Default)]
struct Interest {
    news: watch::Sender<()>,
    /// All of its messages after this position are kept. `None` if the session does not take them.
    kept_after: Option<u64>,
    /// It has no message after this position, up to the session's end.
    last: u64,
    /// The `last` and the end of the session before. An idle reader skips that stretch, so that it sees no
    /// gap when retention drops what was never for it.
    quiet: Option<(u64, Place)>,
}

impl State {
    /// Ends the session, and wakes all readers so that they look at the stream themselves.
    fn end_session(&mut self) {
        self.session += 1;
        self.takes_all = false;
        self.messages.clear();
        self.bytes = 0;
        for interest in self.interests.values_mut() {
            interest.quiet = interest.kept_after.take().map(|_| (interest.last, self.end));
            interest.news.send_replace(());
        }
    }

    fn each_interest(&mut self, filters: [&str; 2], mut change: impl FnMut(&mut Interest)) {
        for filter in filters {
            self.interests.get_mut(filter).into_iter().for_each(&mut change);
        }
    }

    fn push(&mut self, message: StoredMessage, everyone: &str) {
        while self.bytes > KEPT_BYTES
            && let Some(oldest) = self.messages.pop_front()
        {
            self.bytes -= oldest.size + MESSAGE_BYTES;
            self.each_interest([&oldest.subject, everyone], |interest| {
                interest.kept_after = interest.kept_after.map(|after| after.max(oldest.place.position));
            });
        }
        self.end = message.place;
        let mut is_wanted = false;
        self.each_interest([&message.subject, everyone], |interest| {
            is_wanted = true;
            interest.last = message.place.position;
            interest.news.send_replace(());
        });
        if is_wanted {
            self.bytes += message.size + MESSAGE_BYTES;
            self.messages.push_back(message);
        }
    }
}

impl Interest {
    fn begin_after(&mut self, position: u64) {
        self.kept_after = Some(position);
        self.last = position;
    }
}

impl Recent {
    pub fn start(stream: Stream, everyone: String) -> Arc<Recent> {
        let recent = Arc::new(Recent { stream, everyone, state: Mutex::default(), interests_changed: Notify::new() });
        tokio::spawn(recent.clone().keep_following());
        recent
    }

    pub fn session(&self) -> u64 {
        lock(&self.state).session
    }

    /// The receiver changes whenever a reader of this filter should look again. Give it back to [`Recent::leave`].
    pub fn join(&self, filter: &str) -> watch::Receiver<()> {
        let state = &mut *lock(&self.state);
        let interest = state.interests.entry_ref(filter).or_default();
        match interest.kept_after {
            Some(_) => {}
            None if state.takes_all => interest.begin_after(state.end.position),
            None => self.interests_changed.notify_one(),
        }
        interest.news.subscribe()
    }

    pub fn leave(&self, filter: &str, news: watch::Receiver<()>) {
        let mut state = lock(&self.state);
        drop(news);
        if state.interests.get(filter).is_some_and(|interest| interest.news.is_closed()) {
            state.interests.remove(filter);
            self.interests_changed.notify_one();
        }
    }

    /// The next messages for a reader that caught up in `session`, and whether they are all. `None` if it has to
    /// read the stream itself. Either way `place` is moved past what it need not read again.
    pub fn take(&self, filter: &str, session: u64, place: &mut Place) -> Option<(Vec<StoredMessage>, bool)> {
        let state = lock(&self.state);
        let interest = state.interests.get(filter)?;
        if session != state.session {
            let quiet = interest.quiet.filter(|_| session + 1 == state.session);
            *place =
                quiet.filter(|(last, end)| (*last..end.position).contains(&place.position)).map_or(*place, |it| it.1);
            return None;
        }
        if place.position < interest.kept_after? || state.connections != self.stream.api.connections() {
            return None;
        }
        let first = state.messages.partition_point(|message| message.place.position <= place.position);
        let mut messages = Vec::new();
        let mut bytes = 0;
        for message in state.messages.range(first..).filter(|it| filter == self.everyone || *it.subject == *filter) {
            messages.push(message.clone());
            bytes += message.size;
            if bytes >= CHUNK.bytes {
                *place = message.place;
                return Some((messages, false));
            }
        }
        if state.end.position > place.position {
            *place = state.end;
        }
        Some((messages, true))
    }

    fn filters(&self) -> Vec<String> {
        let interests = &lock(&self.state).interests;
        match interests.len() > MOST_FILTERS || interests.contains_key(&self.everyone) {
            true => vec![self.everyone.clone()],
            false => interests.keys().cloned().collect(),
        }
    }

    async fn keep_following(self: Arc<Self>) {
        let mut polled = None;
        loop {
            let filters = self.filters();
            if filters.is_empty() {
                lock(&self.state).end_session();
                self.interests_changed.notified().await;
            } else if let Err(error) = self.follow(filters).await {
                tracing::debug!("readers poll the output stream: {error}");
                let is_running = lock(&self.state).interests.values().any(|interest| interest.kept_after.is_some());
                let head = self.stream.info().await.ok().map(|info| head(&info.state));
                if std::mem::replace(&mut polled, head) != head || head.is_none() || is_running {
                    lock(&self.state).end_session();
                }
                tokio::time::sleep(POLL).await;
            }
        }
    }

    /// Runs one session. It returns when the readers need other filters.
    async fn follow(&self, filters: Vec<String>) -> Result<()> {
        let connections = self.stream.api.connections();
        let info = self.stream.info().await?;
        let mut end = head(&info.state);
        let takes_all = filters[0] == self.everyone;
        let mut tail = Tail::open(&self.stream, &info, filters.clone(), end.position).await?;
        {
            let state = &mut *lock(&self.state);
            state.end_session();
            (state.connections, state.takes_all, state.end) = (connections, takes_all, end);
            let taken = state.interests.iter_mut().filter(|(filter, _)| takes_all || filters.contains(filter));
            taken.for_each(|(_, interest)| interest.begin_after(end.position));
        }
        loop {
            let was_behind = tail.is_behind;
            let messages = tokio::select! {
                messages = tail.follow() => messages?,
                () = self.interests_changed.notified() => match self.needs_other_filters() {
                    true => break,
                    false => continue,
                },
            };
            let last = messages.last().map_or(end, |message| message.place);
            // Other subjects make positions skip too, but only a consumer that lags can be overtaken by retention.
            let skips = last.position != end.position + messages.len() as u64;
            if skips && (takes_all || was_behind) && dropped(&self.stream.info().await?.state) > end.position {
                return Err(StorageError::unavailable("retention has overtaken the consumer"));
            }
            end = last;
            let mut state = lock(&self.state);
            messages.into_iter().for_each(|message| state.push(message, &self.everyone));
        }
        if !tail.is_behind {
            // The consumer was idle, so what retention dropped meanwhile was for none of its readers.
            let dropped = dropped(&self.stream.info().await?.state);
            if tail.follow().now_or_never().is_none() {
                lock(&self.state).end.position = end.position.max(dropped);
            }
        }
        Ok(())
    }

    fn needs_other_filters(&self) -> bool {
        let interests = &lock(&self.state).interests;
        interests.is_empty() || interests.values().any(|interest| interest.kept_after.is_none())
    }
}
