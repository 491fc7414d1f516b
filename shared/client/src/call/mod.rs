//! Calls (TS 24.379 10.1.1.2, 10.1.2.2, 11.1, 17.2).

mod floor_trigger;
mod media;
mod request;
mod ringing;
mod signalling;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use tocsin_mcptt::{CallKind, GroupId, Info, Urgency, conference, info};
use tocsin_sip::{Dialog, Part, Request};
use tokio_util::sync::CancellationToken;

use self::media::Media;
pub use self::request::{CallOptions, Callee};
use crate::client::Session;
use crate::{Error, Megc, Speech};

/// A call that the user is in. It goes on when this is dropped.
#[derive(Clone)]
pub struct Call {
    session: Arc<Session>,
    leg: Arc<Leg>,
}

pub(crate) struct Leg {
    group: GroupId,
    kind: CallKind,
    dialog: Dialog,
    sequence: AtomicU32,
    media: Media,
    /// Held by whoever is talking, so that bursts take turns.
    microphone: tokio::sync::Mutex<()>,
    ended: CancellationToken,
}

impl Leg {
    fn request(&self, method: &str) -> Request {
        self.dialog.request(method, self.sequence.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

impl Call {
    /// Its group. A private call has a name of that form too.
    pub fn group(&self) -> &GroupId {
        &self.leg.group
    }

    /// Takes the floor, waiting in the queue if need be, sends the speech at its own pace, and releases the floor.
    pub async fn talk(&self, speech: &Speech) -> Result<(), Error> {
        let _turn = self.leg.microphone.lock().await;
        self.leg.ended.run_until_cancelled(self.leg.media.talk(speech)).await.unwrap_or(Err(Error::CallEnded))
    }

    /// Waits until the floor control server has spoken to this client, which from then on hears all that is said.
    pub async fn connected(&self) -> Result<(), Error> {
        self.leg.ended.run_until_cancelled(self.leg.media.is_known.cancelled()).await.ok_or(Error::CallEnded)
    }

    /// What has been heard since this was last asked, up to ten minutes of it.
    pub fn take_heard(&self) -> Speech {
        self.leg.media.take_heard()
    }

    /// Whether the user has left, or the call has been released.
    pub fn has_ended(&self) -> bool {
        self.leg.ended.is_cancelled()
    }

    /// Makes it an emergency or an imminent peril call (10.1.1.2.1.3).
    pub async fn upgrade(&self, urgency: Urgency) -> Result<(), Error> {
        self.change(urgency, true).await
    }

    /// Ends the group's emergency or imminent peril. The call goes on (10.1.1.2.1.4, 10.1.1.2.1.5).
    pub async fn downgrade(&self, from: Urgency) -> Result<(), Error> {
        self.change(from, false).await
    }

    async fn change(&self, urgency: Urgency, is_on: bool) -> Result<(), Error> {
        let (session, leg) = (&self.session, &self.leg);
        let info = Info::new().request_uri(&leg.group).client_id(&session.config.client_id);
        let parts = vec![Part::new(info::CONTENT_TYPE, request::indicating(info, urgency, is_on, leg.kind).to_xml())];
        session.invite(leg.request("INVITE"), &leg.media, parts).await?;
        session.state.lock().on_own_urgency(&leg.group, urgency, is_on);
        Ok(())
    }

    /// From now on, an [`Event::Roster`](crate::Event::Roster) comes whenever someone joins or leaves.
    pub async fn follow_roster(&self) -> Result<(), Error> {
        let mut request = self.session.new_request("SUBSCRIBE");
        request.uri.clone_from(&self.leg.dialog.target);
        let parts = [Part::new(info::CONTENT_TYPE, Info::new().request_uri(&self.leg.group).to_xml())];
        self.session.subscribe(request, conference::EVENT, conference::CONTENT_TYPE, &parts).await.map(drop)
    }

    /// Leaves. The others stay in the call.
    pub async fn leave(&self) -> Result<(), Error> {
        self.hang_up(self.leg.request("BYE")).await
    }

    /// Ends an adhoc call for everyone (17.2.3.1.1). Any other call is left.
    pub async fn release(&self) -> Result<(), Error> {
        self.hang_up(self.leg.request("BYE").with_header("Reason", r#"SIP;cause=200;text="User requested release""#))
            .await
    }

    async fn hang_up(&self, bye: Request) -> Result<(), Error> {
        if !self.session.end_call(&self.leg.dialog.call_id) {
            return Ok(());
        }
        match self.session.send(bye).await {
            // The server has ended the call at the same moment, as it does a broadcast (RFC 3261 15.1.1).
            Ok(_) | Err(Error::Refused { status: 481, .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

impl Session {
    /// Every call that the user is in.
    pub(crate) fn calls(self: &Arc<Self>) -> Vec<Call> {
        self.legs.lock().values().map(|leg| Call { session: self.clone(), leg: leg.clone() }).collect()
    }

    /// Gives whether there was such a call.
    fn end_call(&self, call_id: &str) -> bool {
        let Some(leg) = self.legs.lock().remove(call_id) else { return false };
        leg.ended.cancel();
        self.state.lock().group_mut(&leg.group).megc = Megc::Capable;
        let _ = self.events.try_send(crate::Event::CallEnded { group: leg.group.clone() });
        true
    }
}
