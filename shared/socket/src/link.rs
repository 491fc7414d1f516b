//! The WebSocket itself. Nothing here waits for the client.

use std::time::{Duration, Instant};

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite;

use crate::{Command, Event};

pub const MAX_MESSAGE: usize = 64 << 10;
const MAX_UNSENT: usize = 512;
/// A ping follows so much speech. Its pong shows that the client has read that far.
const PING_AFTER_SPEECH: Duration = Duration::from_millis(400);
/// With more unread than this, speech is left out. TCP's buffers would otherwise hold minutes of it.
const MAX_UNREAD: Duration = Duration::from_millis(1500);
/// Proxies close a connection that is quiet for a minute.
const PING_EVERY: Duration = Duration::from_secs(10);
pub const GONE_AFTER: Duration = Duration::from_secs(30);

pub enum Input {
    Command(Box<Command>),
    Samples(Vec<i16>),
}

/// The code and the reason with which to close it.
#[derive(Clone)]
pub struct Closing(pub u16, pub String);

pub struct Link {
    incoming: SplitStream<WebSocket>,
    outgoing: mpsc::Sender<Message>,
    /// How much speech has been sent in all, how much of it before the last ping, and how much has been read.
    sent: Duration,
    pinged: Duration,
    read: Duration,
    pinged_at: Instant,
    heard_at: Instant,
}

impl Link {
    pub fn new(socket: WebSocket) -> Self {
        let ((sink, incoming), (outgoing, unsent)) = (socket.split(), mpsc::channel(MAX_UNSENT));
        tokio::spawn(write_all(sink, unsent));
        let (none, now) = (Duration::ZERO, Instant::now());
        Self { incoming, outgoing, sent: none, pinged: none, read: none, pinged_at: now, heard_at: now }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Input, Closing> {
        let invalid = |cause: String| Closing(close_code::INVALID, cause);
        loop {
            let message =
                self.incoming.next().await.ok_or(Closing(close_code::NORMAL, String::new()))?.map_err(unreadable)?;
            self.heard_at = Instant::now();
            match message {
                Message::Text(text) => {
                    return serde_json::from_str(&text).map(Input::Command).map_err(|it| invalid(it.to_string()));
                }
                Message::Binary(bytes) if bytes.len() % 2 == 1 => {
                    return Err(invalid("each sample has two bytes".into()));
                }
                Message::Binary(bytes) => return Ok(Input::Samples(tocsin_speech::to_samples(&bytes))),
                Message::Pong(echo) => {
                    let read = echo.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
                    self.read = self.read.max(Duration::from_millis(read)).min(self.sent);
                }
                Message::Ping(_) | Message::Close(_) => {}
            }
        }
    }

    pub fn tell(&self, event: &Event) {
        let _ = self.outgoing.try_send(Message::text(serde_json::to_string(event).expect("an event is JSON")));
    }

    /// Whether the client keeps up with the speech.
    pub fn takes_speech(&self) -> bool {
        self.sent - self.read < MAX_UNREAD
    }

    pub fn say(&mut self, samples: &[i16], rate: u32) {
        if samples.is_empty() || !self.takes_speech() {
            return;
        }
        let _ = self.outgoing.try_send(Message::binary(tocsin_speech::to_bytes(samples)));
        self.sent += Duration::from_secs(samples.len() as u64) / rate;
        if self.sent - self.pinged >= PING_AFTER_SPEECH {
            self.ping();
        }
    }

    fn ping(&mut self) {
        (self.pinged, self.pinged_at) = (self.sent, Instant::now());
        let _ = self.outgoing.try_send(Message::Ping((self.sent.as_millis() as u64).to_be_bytes().to_vec().into()));
    }

    /// Keeps the connection open, and fails once the client is gone or has missed an event.
    pub fn check(&mut self) -> Result<(), Closing> {
        if self.pinged_at.elapsed() > PING_EVERY {
            self.ping();
        }
        match self.heard_at.elapsed() > GONE_AFTER || self.outgoing.capacity() == 0 || self.outgoing.is_closed() {
            true => Err(Closing(close_code::POLICY, "the client does not read, or does not answer pings".into())),
            false => Ok(()),
        }
    }

    pub fn close(self, Closing(code, reason): Closing) {
        // RFC 6455 5.5 leaves this much room.
        let reason = reason[..reason.floor_char_boundary(123)].into();
        let _ = self.outgoing.try_send(Message::Close(Some(CloseFrame { code, reason })));
    }
}

fn unreadable(error: axum::Error) -> Closing {
    match error.into_inner().downcast::<tungstenite::Error>().map(|error| *error) {
        Ok(tungstenite::Error::Capacity(_)) => {
            Closing(close_code::SIZE, format!("a message has at most {MAX_MESSAGE} bytes"))
        }
        Ok(tungstenite::Error::Utf8(_)) => Closing(close_code::INVALID, "a text message is UTF-8".into()),
        Ok(error) => Closing(close_code::PROTOCOL, error.to_string()),
        Err(error) => Closing(close_code::PROTOCOL, error.to_string()),
    }
}

async fn write_all(mut sink: SplitSink<WebSocket, Message>, mut unsent: mpsc::Receiver<Message>) {
    while let Some(message) = unsent.recv().await {
        if !matches!(timeout(GONE_AFTER, sink.send(message)).await, Ok(Ok(()))) {
            return;
        }
    }
    // Closing TCP with unread input resets it, which could lose the reason.
    tokio::time::sleep(Duration::from_secs(1)).await;
}
