//! Puts the media service between our client and a partner, if either protects floor control: neither has the other's key.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use futures_util::future::join_all;
use sqlx::types::Json;
use tocsin_bus::{BridgeEnd, BusError, CloseSession, KeepBridge, Part, Reserved, SipResponse};
use tocsin_database::{parsed, within_deadline};
use tocsin_directory::View;
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::protection::FloorKeys;
use tocsin_mcptt::sdp::{self, Description};
use tocsin_timing::calls::{MEDIA_WITHIN, REMIND_EVERY};
use tocsin_timing::duration;

use super::{Relayed, select};
use crate::accounts::fields::Refusal;
use crate::service::Participating;

impl Relayed {
    async fn floor_keys(&self, directory: &View, of_client: bool) -> Result<Option<FloorKeys>> {
        Ok(match of_client {
            true if self.is_of_socket() => None,
            true => {
                directory.floor_keys(&[(&parsed(&self.user_id)?, &self.to_client.remote.uri)]).await?.pop().flatten()
            }
            false => directory.partner(&self.partner).and_then(|partner| directory.partner_floor_keys(partner)),
        })
    }

    fn is_of_socket(&self) -> bool {
        tocsin_bus::SocketAddress::of_own(&self.to_client.target).is_some()
    }

    /// Makes the call's bridge if it needs one, for the offer among the parts of its first INVITE.
    pub(super) async fn begin_bridge(
        &mut self,
        service: &Participating,
        directory: &View,
        parts: &mut [Part],
        is_from_client: bool,
    ) -> Result<Result<(), Refusal>> {
        if self.floor_keys(directory, false).await?.is_none() && self.floor_keys(directory, true).await?.is_none() {
            return Ok(Ok(()));
        }
        // The INVITE may be a repeat.
        let earlier: Option<Self> =
            sqlx::query_as(select("id = $1")).bind(self.id).fetch_optional(&service.pool).await?;
        self.bridge = earlier.and_then(|earlier| earlier.bridge);
        self.set_end(service, directory, parts, is_from_client).await
    }

    /// If the call has a bridge, tells it of the SDP among these parts, and puts its own addresses into that.
    pub(super) async fn lead_over_bridge(
        &mut self,
        service: &Participating,
        directory: &View,
        parts: &mut [Part],
        is_from_client: bool,
    ) -> Result<Result<(), Refusal>> {
        match self.bridge {
            Some(_) => self.set_end(service, directory, parts, is_from_client).await,
            None => Ok(Ok(())),
        }
    }

    async fn set_end(
        &mut self,
        service: &Participating,
        directory: &View,
        parts: &mut [Part],
        is_clients: bool,
    ) -> Result<Result<(), Refusal>> {
        let Some(part) = parts.iter_mut().find(|part| has_type(&part.content_type, sdp::CONTENT_TYPE)) else {
            return Ok(Ok(()));
        };
        let (remote, security) = match Description::parse_with_security(&part.content) {
            Ok(read) => read,
            Err(error) => return Ok(Err(SipResponse::new(488).because(error).into())),
        };
        let (keys, is_new) = (self.floor_keys(directory, is_clients).await?, self.bridge.is_none());
        let end = BridgeEnd { call: self.id, is_new, is_clients, remote, is_protected: security.is_protected(), keys };
        let bus = self.bridge.map_or_else(|| service.bus.clone(), |relay| service.bus.at(relay.replica));
        let reply = bus.request(&end, duration(MEDIA_WITHIN)).await.ok().flatten();
        let Some((relay, ports)) =
            reply.and_then(|Reserved { relay, ports }| Some((relay, *ports.get(usize::from(is_clients))?)))
        else {
            return Ok(Err(SipResponse::try_again().because("no media service can take the call").into()));
        };
        let [audio, floor] = [ports.audio, ports.floor].map(|port| SocketAddr::new(relay.address, port));
        (part.content, self.bridge) = (sdp::readdressed(&part.content, audio, floor)?, Some(Json(relay)));
        Ok(Ok(()))
    }

    /// Should this be lost, the bridge ends by itself.
    pub(super) async fn close_bridge(&self, service: &Participating) {
        if let Some(relay) = self.bridge {
            let _ = service.bus.at(relay.replica).publish(&CloseSession(self.id)).await;
        }
    }
}

/// Reminds the media service of each bridge. A call whose bridge is gone is ended, so that its user knows to call again.
pub async fn keep_all(service: Arc<Participating>) {
    let mut doubted = HashSet::new();
    loop {
        tokio::time::sleep(duration(REMIND_EVERY) / 2).await;
        if service.directory.last_view().await.is_ok_and(|directory| directory.partners.is_empty()) {
            continue;
        }
        let query = sqlx::query_as(select("to_partner ? 'bridge' AND NOT is_over AND expires_at > now()"));
        let calls: Vec<Relayed> = within_deadline(query.fetch_all(&service.pool)).await.unwrap_or_default();
        let lost = join_all(calls.into_iter().map(|call| if_lost(&service, call))).await;
        let earlier = std::mem::replace(&mut doubted, lost.iter().flatten().map(|call| call.id).collect());
        for call in lost.iter().flatten().filter(|call| earlier.contains(&call.id)) {
            tracing::warn!(user = call.user_id, "a call with a partner is ended, because its media replica is gone");
            let _ = within_deadline(call.hang_up(&service)).await;
        }
    }
}

async fn if_lost(service: &Participating, call: Relayed) -> Option<Relayed> {
    let reply = service.bus.at(call.bridge?.replica).request(&KeepBridge(call.id), duration(MEDIA_WITHIN)).await;
    matches!(reply, Ok(false) | Err(BusError::NobodyThere(_))).then_some(call)
}
