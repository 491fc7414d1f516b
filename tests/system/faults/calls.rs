//! Callers who talk all the time, each to one listener, and follow the call wherever it moves.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::sdp::{self, Description, FloorControl, Format};
use tocsin_sip::{Dialog, Part, Request, Response};
use tokio::time::{sleep, timeout};

use super::clients::{Clients, GIVES_UP_AFTER};
use super::history::Event;
use crate::adhoc_calls::call;
use crate::harness::*;

const FRAME: Duration = Duration::from_millis(100);
const NOTICEABLE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Phones {
    /// Each user's own SDP, by their public identity.
    own: Mutex<HashMap<String, Part>>,
    /// The server's SDP in each dialog that stands, by Call-ID.
    server: Mutex<HashMap<String, Description>>,
}

const CONTACT: &str = "<sip:phone@client.invalid>";

impl Phones {
    /// Gives a user's sockets for speech and for floor control.
    fn open(&self, name: &str, host: IpAddr) -> [UdpSocket; 2] {
        let sockets = [(); 2].map(|()| UdpSocket::bind((host, 0)).unwrap());
        let [audio, address]: [SocketAddr; 2] = sockets.each_ref().map(|socket| socket.local_addr().unwrap());
        sockets.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
        let floor = FloorControl { address, queueing: false, priority: None, implicit_request: false };
        let own = Description::new(audio, Format { payload_type: 97, octet_aligned: true, modes: 0 }, Some(floor));
        self.own.lock().insert(public(name), Part::new(sdp::CONTENT_TYPE, own.to_sdp(1, 1)));
        sockets
    }

    pub fn answer(&self, request: &Request) -> Response {
        let call_id = request.headers.get("Call-ID").unwrap();
        let is_known = self.server.lock().contains_key(call_id);
        match request.method.as_str() {
            "INVITE" if is_known || request.headers.tag("To").is_none() => {
                self.follow(call_id, &request.parts().unwrap());
                let own = self.own.lock()[&request.headers.address("To").unwrap().uri].clone();
                Response::new(200).with_header("Contact", CONTACT).with_parts(&[own])
            }
            "BYE" if self.server.lock().remove(call_id).is_some() => Response::new(200),
            _ => Response::new(481),
        }
    }

    fn follow(&self, call_id: &str, parts: &[Part]) {
        self.server.lock().insert(call_id.into(), bodies(parts).sdp.unwrap().unwrap());
    }
}

impl Clients {
    pub async fn make_calls(self: Arc<Self>, caller: String, listener: String, mut random: Rng) {
        let [talking, [hearing, _floor]] =
            [&caller, &listener].map(|name| self.phones.open(name, self.endpoint.local_address().ip()));
        let kinds = &["adhoc", "private", "first-to-answer", "ambient-listening", "emergency"]
            [..if self.has_earlier_release { 1 } else { 5 }];
        while !self.is_ending.load(Relaxed) {
            let info = match *random.choice(kinds).unwrap() {
                kind @ "ambient-listening" => call().session_type(kind).ambient_listening_type("local-init"),
                "emergency" => call().session_type("private").emergency_ind(true),
                kind => call().session_type(kind),
            };
            let parts = [self.phones.own.lock()[&public(&caller)].clone(), info_part(&info), Phone::list(&[&listener])];
            let invite = request("INVITE", PARTICIPATING, &caller, &parts).with_header("Contact", CONTACT);
            let edge = &self.edges[random.usize(..2)];
            let mut invitation = self.endpoint.invite(invite, edge, Some(edge)).await;
            let answer = timeout(GIVES_UP_AFTER, invitation.final_response()).await.ok().and_then(Result::ok);
            invitation.cancel();
            invitation.linger();
            let Some(answer) = answer.filter(Response::is_success) else {
                self.history.record(Event::CallFailed);
                sleep(NOTICEABLE).await;
                continue;
            };
            let dialog = Dialog::answered(&answer);
            self.phones.follow(&dialog.call_id, &answer.parts().unwrap());
            let by_caller =
                self.talk(&dialog.call_id, &talking, &hearing, Duration::from_secs(random.u64(2..12))).await;
            self.history.record(Event::CallEnded { by_caller });
            let bye = dialog.request("BYE", 2).with_header("Reason", r#"SIP;cause=200;text="User requested release""#);
            self.send_with_retries(&bye, &mut random).await;
            self.phones.server.lock().remove(&dialog.call_id);
        }
    }

    /// Until the time is over and the listener hears, or the server hangs up. Gives whether it was the first.
    async fn talk(
        &self,
        call_id: &str,
        [audio, control]: &[UdpSocket; 2],
        hearing: &UdpSocket,
        length: Duration,
    ) -> bool {
        let hears = || std::iter::from_fn(|| hearing.recv(&mut [0; 64]).ok()).count() > 0;
        let (started, mut heard, _) = (Instant::now(), Instant::now(), hears());
        for sequence in (0..=u8::MAX).cycle() {
            let Some(server) = self.phones.server.lock().get(call_id).cloned() else { break };
            // The floor is idle after a move. Asking for it while holding it does no harm.
            if sequence % 3 == 0 {
                let _ = control
                    .send_to(&Message::new(Kind::Request, 0x0102_0304).to_bytes(), server.floor.unwrap().address);
            }
            let _ = audio.send_to(&rtp(97, sequence), server.audio);
            sleep(FRAME).await;
            let (is_over, silence) = (hears(), heard.elapsed());
            if (is_over && silence > NOTICEABLE) || silence > self.patience {
                self.history.record(Event::Silence { length: silence, is_over });
            }
            if (is_over && started.elapsed() > length) || silence > self.patience {
                return true;
            }
            heard = if is_over { Instant::now() } else { heard };
        }
        false
    }
}
