//! What the media service needs for protected floor control (TS 33.180 9.4). No key is stored with a call.

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{AllotSsrcs, SocketAddress};
use tocsin_database::within_deadline;
use tocsin_directory::View;
use tocsin_mcptt::McpttId;
use tocsin_mcptt::protection::FloorKeys;

use super::leg::{Leg, Phase};
use super::state::Call;
use crate::Controlling;
use crate::group::Group;

/// The legs that may have keys, each with its user and the URI in its dialog.
#[derive(Default)]
pub struct Parties(Vec<(u32, McpttId, String)>);

impl Parties {
    /// A group's switch is for its clients. A partner does not know it, and our own speech sockets have no keys.
    pub fn of(directory: &View, group: &Group, call: &Call) -> Self {
        let is_off = group.definition.as_ref().is_some_and(|it| !directory.protects_floor_control(it));
        let may_have_keys = |leg: &&Leg| {
            SocketAddress::of_own(&leg.dialog.target).is_none() && (!is_off || group.is_partners(&leg.user))
        };
        let legs = call.legs_in(Phase::Joined).filter(may_have_keys);
        Self(legs.map(|leg| (leg.id, leg.user.clone(), leg.dialog.remote.uri.clone())).collect())
    }

    pub async fn keys(&self, service: &Controlling) -> Result<Vec<(u32, FloorKeys)>> {
        let named = Vec::from_iter(self.0.iter().map(|(_, user, remote)| (user, remote.as_str())));
        let keys =
            within_deadline(async { anyhow::Ok(service.directory.last_view().await?.floor_keys(&named).await?) })
                .await?;
        Ok(self.0.iter().zip(keys).filter_map(|((leg, ..), keys)| Some((*leg, keys?))).collect())
    }
}

/// It is answered only once it is committed, and so has reached a synchronous standby too.
pub async fn allot_ssrcs(service: Arc<Controlling>, _: AllotSsrcs) -> Option<u32> {
    let query = sqlx::query_scalar("SELECT nextval('ssrc_blocks')");
    let block: i64 = within_deadline(query.fetch_one(&service.pool)).await.ok()?;
    Some(block as u32 * AllotSsrcs::BLOCK)
}
