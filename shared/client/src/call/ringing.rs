//! A private call that its callee answers by hand (TS 24.379 6.2.3.2.1).

use std::sync::Arc;
use std::time::Duration;

use tocsin_mcptt::{CallKind, Urgency};
use tocsin_sip::{Request, Responder, Response};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::Event;
use crate::client::{Session, bodies};

const RING_FOR: Duration = Duration::from_secs(60);

impl Session {
    pub(crate) fn is_to_ring(&self, invite: &Request) -> bool {
        let mode = invite.headers.get("Priv-Answer-Mode").or(invite.headers.get("Answer-Mode"));
        self.config.rings
            && self.config.answers_calls
            && invite.headers.tag("To").is_none()
            && mode.is_some_and(|mode| mode.trim().to_ascii_lowercase().starts_with("manual"))
            && bodies(invite.parts()).is_ok_and(|bodies| CallKind::of(&bodies).is_private())
    }

    /// It is known to ring as soon as this returns, so that no CANCEL can overtake it.
    pub(crate) fn ring_for(self: Arc<Self>, invite: Request, mut responder: Responder) -> impl Future<Output = ()> {
        let (call_id, (answer, answered)) =
            (invite.headers.get("Call-ID").unwrap_or_default().to_owned(), oneshot::channel());
        self.ringing.lock().insert(call_id.clone(), answer);
        async move {
            let (info, tag) =
                (bodies(invite.parts()).unwrap_or_default().info.unwrap_or_default(), tocsin_sip::token());
            responder.set_tag(&tag);
            responder.proceed(&Response::new(180).with_header("Contact", self.contact_header()));
            let _ =
                self.events.try_send(Event::Ringing { by: info.calling_user_id.clone(), urgency: Urgency::of(&info) });
            let status = timeout(RING_FOR, answered).await.ok().and_then(Result::ok).unwrap_or(480);
            self.ringing.lock().remove(&call_id);
            responder.respond(&if status == 200 {
                self.on_invite(&invite, &tag).await.unwrap_or_else(|refusal| *refusal)
            } else {
                Response::new(status)
            });
        }
    }
}
