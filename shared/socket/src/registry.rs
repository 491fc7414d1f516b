//! The table `speech_sockets`: which radio users can be invited, and which call a client that reconnects was in.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sqlx::types::Json;
use tocsin_bus::{SESSION_PREFIX, SOCKET_HOST, SocketAddress};
use tocsin_database::{Pool, within_deadline};
use tocsin_mcptt::{GroupId, McpttId};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;
use uuid::Uuid;

use crate::leg::Place;
use crate::sockets::Seat;

const RENEW_EVERY: Duration = Duration::from_secs(5);
const VALID_FOR: Duration = Duration::from_secs(15);

/// What the row is to say.
#[derive(Clone, PartialEq)]
pub struct Standing {
    pub is_connected: bool,
    pub place: Option<Place>,
}

pub enum News {
    /// A newer socket has the same name.
    Replaced,
    /// The session identity of the call on the socket's group.
    CallGoesOn(String),
}

fn session_identity(session: Uuid) -> String {
    format!("sip:{SESSION_PREFIX}{}@{SOCKET_HOST}", session.simple())
}

impl Seat {
    /// A group has one socket for all of its radio users.
    fn name(&self) -> String {
        match &self.group {
            Some(group) if self.sockets.is_radio => group.to_string(),
            Some(group) => format!("{} {group}", self.user),
            None => self.user.to_string(),
        }
    }
}

/// Takes the place of any socket of the same name, and gives the call that this was in.
pub async fn enter(seat: &Seat) -> Result<Option<Place>> {
    let query = sqlx::query_scalar(
        "WITH removed AS (
             DELETE FROM speech_sockets WHERE name = ANY(ARRAY(
                 SELECT name FROM speech_sockets WHERE connected_until < now() - interval '1 hour' AND name <> $1 FOR UPDATE SKIP LOCKED)))
         INSERT INTO speech_sockets AS old VALUES ($1, $2, $3, $4, $5, now() + $6)
         ON CONFLICT (name) DO UPDATE
         SET (address, user_id, is_radio, connected_until) = (excluded.address, excluded.user_id, excluded.is_radio, excluded.connected_until)
         RETURNING call",
    );
    let query = (query.bind(seat.name()).bind(seat.address.uri()).bind(seat.user.as_str()))
        .bind(seat.group.as_ref().map_or("", |group| group.as_str()))
        .bind(seat.sockets.is_radio)
        .bind(VALID_FOR);
    let call: Option<serde_json::Value> = within_deadline(query.fetch_one(seat.sockets.directory.pool())).await?;
    Ok(call.and_then(|call| serde_json::from_value(call).ok()))
}

/// Writes each change, and renews the row meanwhile. While the database is away, the socket simply goes on.
pub async fn keep(seat: Arc<Seat>, mut standing: watch::Receiver<Standing>, news: mpsc::Sender<News>) {
    loop {
        let Standing { is_connected, place } = standing.borrow_and_update().clone();
        let query = sqlx::query_scalar(
            "UPDATE speech_sockets own SET (connected_until, call) = (now() + $3, $4) WHERE name = $1 AND address = $2
             RETURNING (SELECT session FROM controlling_calls WHERE group_id = own.group_id)",
        );
        let query = query
            .bind(seat.name())
            .bind(seat.address.uri())
            .bind(VALID_FOR * is_connected.into())
            .bind(place.map(Json));
        match within_deadline(query.fetch_optional(seat.sockets.directory.pool())).await {
            Ok(None) => return drop(news.send(News::Replaced).await),
            Ok(Some(Some(session))) => _ = news.try_send(News::CallGoesOn(session_identity(session))),
            Ok(Some(None)) | Err(_) => {}
        }
        if matches!(timeout(RENEW_EVERY, standing.changed()).await, Ok(Err(_))) {
            return;
        }
    }
}

/// The session identity of the call on one of our groups.
pub async fn session_on(pool: &Pool, group: &GroupId) -> Result<Option<String>> {
    let query = sqlx::query_scalar("SELECT session FROM controlling_calls WHERE group_id = $1 AND session IS NOT NULL");
    Ok(within_deadline(query.bind(group.as_str()).fetch_optional(pool)).await?.map(session_identity))
}

/// The socket that carries a radio user in a group's call.
pub async fn radio_socket(pool: &Pool, user: &McpttId, group: &GroupId) -> Result<Option<SocketAddress>> {
    let query = sqlx::query_scalar(
        "SELECT address FROM speech_sockets WHERE name IN ($1, $2) AND is_radio AND connected_until > now() ORDER BY group_id DESC LIMIT 1",
    );
    let found: Option<String> =
        within_deadline(query.bind(user.as_str()).bind(group.as_str()).fetch_optional(pool)).await?;
    Ok(found.as_deref().and_then(SocketAddress::of_own))
}
