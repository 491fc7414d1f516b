//! The client's end.

use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};
use url::Url;

use crate::{Command, Event, Opening};

/// Why a socket is not open.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectionError {
    /// The URL or the token cannot be used.
    #[error("{0}")]
    Unusable(&'static str),
    /// The server has answered with this HTTP status and cause.
    #[error("the server answers {0}: {1}")]
    Refused(u16, String),
    /// The server has closed it, with this code and reason.
    #[error("the server has closed the socket with {0}: {1}")]
    Closed(u16, String),
    /// Anything else.
    #[error("{0}")]
    Broken(String),
}

impl From<tungstenite::Error> for ConnectionError {
    fn from(error: tungstenite::Error) -> Self {
        let tungstenite::Error::Http(response) = error else { return Self::Broken(error.to_string()) };
        let problem: serde_json::Value =
            serde_json::from_slice(response.body().as_deref().unwrap_or_default()).unwrap_or_default();
        Self::Refused(response.status().as_u16(), problem["detail"].as_str().unwrap_or("no cause is given").into())
    }
}

/// What the server sends.
#[derive(Debug, PartialEq)]
pub enum Received {
    /// News of the call or of its floor.
    Event(Event),
    /// What the talker says.
    Samples(Vec<i16>),
}

/// An open socket. Keep reading it: that also answers the server's pings.
pub struct Connection {
    stream: WebSocketStream<MaybeTlsStream<TcpStream>>,
    heard_at: Instant,
}

impl Connection {
    /// `url` is that of the route, with `http`, `https`, `ws` or `wss`.
    pub async fn open(url: &str, token: &str, opening: &Opening) -> Result<Self, ConnectionError> {
        let bad_url = || ConnectionError::Unusable("the URL must start with http:// or https://");
        let mut url = Url::parse(url).map_err(|_| bad_url())?;
        let scheme = match url.scheme() {
            "http" | "ws" => "ws",
            "https" | "wss" => "wss",
            _ => return Err(bad_url()),
        };
        url.set_scheme(scheme).map_err(|()| bad_url())?;
        let Opening { user, group, rate, queue } = opening;
        let parameters = [
            ("user", user.as_ref().map(ToString::to_string)),
            ("group", group.as_ref().map(ToString::to_string)),
            ("rate", rate.as_ref().map(ToString::to_string)),
            ("queue", queue.as_ref().map(ToString::to_string)),
        ];
        url.query_pairs_mut().extend_pairs(parameters.into_iter().filter_map(|(name, value)| Some((name, value?))));
        let (mut request, field) = (url.as_str().into_client_request()?, format!("Bearer {}", token.trim()));
        request
            .headers_mut()
            .insert("Authorization", field.parse().map_err(|_| ConnectionError::Unusable("the token must be ASCII"))?);
        let (stream, _) = tokio_tungstenite::connect_async_with_config(request, None, true).await?;
        Ok(Self { stream, heard_at: Instant::now() })
    }

    /// Sends a command.
    pub async fn send(&mut self, command: &Command) -> Result<(), ConnectionError> {
        Ok(self.stream.send(Message::text(serde_json::to_string(command).expect("a command is JSON"))).await?)
    }

    /// Sends samples.
    pub async fn say(&mut self, samples: &[i16]) -> Result<(), ConnectionError> {
        for some in samples.chunks(crate::link::MAX_MESSAGE / 2) {
            self.stream.send(Message::binary(tocsin_speech::to_bytes(some))).await?;
        }
        Ok(())
    }

    /// Waits for what comes next. Safe to cancel.
    pub async fn next(&mut self) -> Result<Received, ConnectionError> {
        loop {
            let next = timeout_at(self.heard_at + crate::link::GONE_AFTER, self.stream.next()).await;
            let next = next.map_err(|_| ConnectionError::Broken("the server has stopped sending pings".into()))?;
            self.heard_at = Instant::now();
            match next.unwrap_or(Err(tungstenite::Error::ConnectionClosed))? {
                Message::Text(text) => {
                    return Ok(Received::Event(serde_json::from_str(&text).unwrap_or(Event::Unknown)));
                }
                Message::Binary(bytes) => return Ok(Received::Samples(tocsin_speech::to_samples(&bytes))),
                Message::Close(Some(frame)) => {
                    return Err(ConnectionError::Closed(frame.code.into(), frame.reason.to_string()));
                }
                _ => {}
            }
        }
    }
}
