//! A socket's dialog in one call (TS 24.379 10.1.1.2, 17.2).

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tocsin_bus::{Contact, Dialog, FromSocket, Outgoing, Part, SipRequest, SipResponse, SocketAddress, SocketUser};
use tocsin_mcptt::protection::Protection;
use tocsin_mcptt::sdp::{self, Description};
use tocsin_mcptt::{GroupId, McpttId, PublicIdentity, Urgency};
use uuid::Uuid;

use crate::media::Media;

/// The call's server refreshes the dialog at half of this, and so notices a replica that has died. It is the least that RFC 4028 allows.
pub const SESSION_SECONDS: u64 = 90;

/// What is stored of a leg, so that the next socket can take its place.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub user: McpttId,
    pub group: GroupId,
    pub is_adhoc: bool,
    /// The call's session identity.
    pub session: String,
}

/// Where a leg's requests go.
#[derive(Clone)]
pub enum Route {
    Services(SocketUser),
    /// A radio user's go straight to the partner that controls the call, under this identity.
    Partner {
        own: PublicIdentity,
        next_hop: Option<String>,
        protection: Option<Box<Protection>>,
    },
}

/// All of a leg but its call's group, which a new adhoc call learns only from the answer.
pub struct Client {
    pub address: SocketAddress,
    pub dialog: Dialog,
    pub sequence: u32,
    pub route: Route,
    pub media: Media,
    pub is_with_partner: bool,
    pub queueing: bool,
    /// Whether the other side has said that its group is a chat group.
    pub is_in_chat: bool,
    /// The functional alias that a private call has been redirected from.
    pub called_alias: Option<tocsin_mcptt::Uri>,
}

pub struct Leg {
    pub place: Place,
    pub client: Client,
    pub urgency: Urgency,
    /// When the dialog is over unless the server has refreshed it.
    pub expires_at: Option<Instant>,
}

impl Leg {
    /// For how long its dialog has been over, if it is.
    pub fn unrefreshed_for(&self) -> Option<Duration> {
        Instant::now().checked_duration_since(self.expires_at?)
    }
}

impl Client {
    fn contact(&self) -> Option<Contact> {
        Some(Contact { user: self.address.user(), is_focus: false })
    }

    pub fn request(&mut self, method: &str) -> FromSocket {
        self.sequence += 1;
        let mut request = Outgoing::new(Uuid::new_v4(), method, &self.dialog, self.sequence);
        request.contact = self.contact().filter(|_| method == "INVITE");
        match self.route.clone() {
            Route::Services(user) => FromSocket { request, user: Some(user) },
            Route::Partner { own, next_hop, protection } => {
                (request.next_hop, request.protection) = (next_hop, protection);
                FromSocket { request: request.with_header("P-Asserted-Identity", format!("<{own}>")), user: None }
            }
        }
    }

    pub fn sdp(&mut self, offer: Option<&Description>) -> std::io::Result<Part> {
        Ok(Part::new(sdp::CONTENT_TYPE, self.media.describe(offer, self.is_with_partner, self.queueing)?))
    }

    /// Answers an INVITE or an UPDATE. Also gives whether the floor control server is another one now.
    pub async fn accept(
        &mut self,
        request: &SipRequest,
        offer: Option<&Description>,
    ) -> std::io::Result<(SipResponse, bool)> {
        let has_moved = match offer {
            Some(offer) => self.media.connect(offer).await?,
            None => false,
        };
        let mut response = SipResponse::new(200);
        if offer.is_some() || request.method == "INVITE" {
            response.parts.push(self.sdp(offer)?);
        }
        if request.headers("Supported").any(|tags| tags.contains("timer")) {
            let least = request.headers("Min-SE").find_map(|seconds| seconds.trim().parse().ok()).unwrap_or(0);
            let interval = format!("{};refresher=uac", SESSION_SECONDS.max(least));
            response = response.with_header("Require", "timer").with_header("Session-Expires", interval);
        }
        response.contact = self.contact();
        Ok((response, has_moved))
    }
}

/// When a dialog that this 200 has made or refreshed is over, if it says.
pub fn expiry(response: &SipResponse) -> Option<Instant> {
    let seconds: u32 = response.headers("Session-Expires").next()?.split(';').next()?.trim().parse().ok()?;
    Some(Instant::now() + Duration::from_secs(seconds.into()))
}
