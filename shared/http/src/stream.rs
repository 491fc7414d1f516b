//! Server-sent events that are read from a table in order, and so can be resumed on any replica.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use tocsin_runtime::Process;
use tokio::sync::{Semaphore, watch};

use crate::Problem;

const MAX_STREAMS: usize = 256;
/// A lost wake-up costs this long.
const POLL: Duration = Duration::from_secs(1);
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// What a stream reads.
pub trait Feed: Send + 'static {
    /// Some of the events after the last that it gave, each with its cursor and its JSON.
    fn next(&mut self) -> impl Future<Output = anyhow::Result<Vec<(String, String)>>> + Send;
}

/// The open streams of one route.
pub struct Streams {
    process: Process,
    room: Arc<Semaphore>,
    news: watch::Sender<()>,
}

impl Streams {
    /// They end when the process stops.
    pub fn new(process: &Process) -> Self {
        Self { process: process.clone(), room: Arc::new(Semaphore::new(MAX_STREAMS)), news: watch::Sender::new(()) }
    }

    /// Makes each read its feed now.
    pub fn wake(&self) {
        self.news.send_replace(());
    }

    /// A stream ends if its feed fails, so that its reader knows that it may be behind. It starts by naming
    /// the cursor that it goes on from.
    pub fn open(&self, after: i64, feed: impl Feed) -> Result<Response, Problem> {
        self.open_at(after.to_string(), feed)
    }

    /// The same, for a cursor that need not be a number.
    pub fn open_at(&self, after: String, feed: impl Feed) -> Result<Response, Problem> {
        let seat = (self.room.clone().try_acquire_owned())
            .map_err(|_| Problem::new(503, format_args!("{MAX_STREAMS} streams are open already")))?;
        let batches = stream::unfold((feed, self.news.subscribe(), seat), async |(mut feed, mut news, seat)| {
            loop {
                news.mark_unchanged();
                let events = feed.next().await.ok()?;
                if !events.is_empty() {
                    return Some((stream::iter(events), (feed, news, seat)));
                }
                let _ = tokio::time::timeout(POLL, news.changed()).await;
            }
        });
        let events = batches.flatten().map(|(cursor, json)| Event::default().id(cursor).data(json));
        let process = self.process.clone();
        let events = stream::iter([Event::default().id(after).retry(POLL)])
            .chain(events)
            .map(Ok::<_, Infallible>)
            .take_until(async move { process.stopping().await });
        // The field stops nginx from holding events back.
        Ok(([("X-Accel-Buffering", "no")], Sse::new(events).keep_alive(KeepAlive::new().interval(KEEP_ALIVE)))
            .into_response())
    }
}

/// Reads a cursor. One that this database has not given out would silently skip what comes before it.
pub fn issued(field: &str, text: &str, last: i64) -> Result<i64, Problem> {
    match text.trim().parse() {
        Ok(id) if (0..=last).contains(&id) => Ok(id),
        Ok(1..) => {
            Err(Problem::of_field(409, field, format_args!("{text} is ahead of this database; start without a cursor")))
        }
        _ => Err(Problem::of_field(400, field, format_args!("{text:?} is not an ID of this list"))),
    }
}

/// The cursor with which a client resumes a stream.
pub struct LastEventId(pub Option<String>);

impl<S: Sync> FromRequestParts<S> for LastEventId {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let value = parts.headers.get("Last-Event-ID").filter(|value| !value.is_empty());
        Ok(Self(value.map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())))
    }
}
