//! Reading the output stream. However many readers a worker has, they share a few consumers: one for
//! those that are caught up, and a small pool in which those that are behind take turns.

use super::cursor::{Cursor, Page};
use super::letters;
use super::recent::Recent;
use super::stream::{StoredMessage, Stream};
use super::tail::{IDLE_LIFE, Tail};
use crate::broker::backend::{Backlog, Batch, Reader, Result};
use crate::broker::delivery::Place;
use crate::lock;
use futures_util::future::BoxFuture;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use tokio::sync::{Semaphore, watch};

/// Pages that are fetched at once. As many consumers again are kept for their readers' next turn.
const TURNS: usize = 4;

pub(super) struct Readers {
    recent: Arc<Recent>,
    /// What stands before a subscriber's name in its subject.
    prefix: String,
    turns: Semaphore,
    /// Each with the time of its last page, the oldest first.
    resting: Mutex<VecDeque<(Cursor, Instant)>>,
}

impl Readers {
    pub fn start(output: Stream, prefix: String) -> Arc<Readers> {
        let recent = Recent::start(output, format!("{prefix}*"));
        Arc::new(Readers { recent, prefix, turns: Semaphore::new(TURNS), resting: Mutex::default() })
    }

    pub fn open(self: &Arc<Self>, filter: String, after: Place) -> Box<dyn Reader> {
        Box::new(LogReader {
            readers: self.clone(),
            filter,
            place: after,
            session: None,
            news: None,
            is_caught_up: false,
        })
    }

    /// Only a consumer can count, so the count is unknown if the server refuses one.
    pub async fn backlog(&self, filter: String, after: u64) -> Result<Backlog> {
        let _turn = self.turns.acquire().await;
        let stream = &self.recent.stream;
        let Some(first) = stream.message_from(after.saturating_add(1), &filter).await? else {
            return Ok(Backlog::NONE);
        };
        let tail = Tail::open(stream, &stream.info().await?, vec![filter], after).await;
        Ok(Backlog { count: tail.ok().map(|tail| tail.pending_at_start.max(1)), oldest: Some(first.place.time) })
    }

    async fn page(&self, filter: &str, place: &mut Place) -> Result<Page> {
        let _turn = self.turns.acquire().await;
        let rested = {
            let mut resting = lock(&self.resting);
            resting.retain(|(_, since)| since.elapsed() < IDLE_LIFE / 2);
            let own = resting.iter().position(|(cursor, _)| cursor.place == *place && cursor.filter == filter);
            own.and_then(|at| resting.remove(at))
        };
        let mut cursor = rested.map_or_else(|| Cursor::new(&self.recent.stream, filter.into(), *place), |it| it.0);
        let page = cursor.page().await?;
        *place = cursor.place;
        if cursor.has_consumer() {
            let mut resting = lock(&self.resting);
            if resting.len() == TURNS {
                resting.pop_front();
            }
            resting.push_back((cursor, Instant::now()));
        }
        Ok(page)
    }
}

struct LogReader {
    readers: Arc<Readers>,
    filter: String,
    place: Place,
    /// The session of [`Recent`] in which this reader found its place at the stream's end.
    session: Option<u64>,
    /// `None` until the reader first has to wait. One that never does costs no new session.
    news: Option<watch::Receiver<()>>,
    is_caught_up: bool,
}

impl LogReader {
    async fn read(&mut self) -> Result<Batch> {
        let recent = &self.readers.recent;
        if std::mem::take(&mut self.is_caught_up) {
            match &mut self.news {
                Some(news) => drop(news.changed().await),
                None => self.news = Some(recent.join(&self.filter)),
            }
        }
        self.news.iter_mut().for_each(watch::Receiver::mark_unchanged);
        if let Some(session) = self.session
            && let Some((messages, is_all)) = recent.take(&self.filter, session, &mut self.place)
        {
            return Ok(self.batch(messages, None, is_all));
        }
        let session = recent.session();
        let Page { messages, gap, end, .. } = self.readers.page(&self.filter, &mut self.place).await?;
        // A place beyond the end may be from a stream that was replaced, which only a further page can tell.
        let is_in_stream = end.as_ref().is_some_and(|info| self.place.position <= info.state.last_sequence);
        self.session = Some(session).filter(|_| is_in_stream || (end.is_some() && !messages.is_empty()));
        Ok(self.batch(messages, gap, end.is_some()))
    }

    fn batch(&mut self, messages: Vec<StoredMessage>, gap: Option<u64>, is_caught_up: bool) -> Batch {
        self.is_caught_up = is_caught_up;
        let entries =
            messages.into_iter().filter_map(|message| letters::entry(message, &self.readers.prefix)).collect();
        Batch { entries, gap, place: self.place, is_caught_up }
    }
}

impl Reader for LogReader {
    fn next(&mut self) -> BoxFuture<'_, Result<Batch>> {
        Box::pin(self.read())
    }
}

impl Drop for LogReader {
    fn drop(&mut self) {
        if let Some(news) = self.news.take() {
            self.readers.recent.leave(&self.filter, news);
        }
    }
}
