//! The INVITE client transaction, with its ACK, its CANCEL and its PRACKs (RFC 3261 17.1.1, 13.2.2.4, 9.1, RFC 3262).

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::client::{Failure, Flight, Progress, Script};
use super::{T1, TIMEOUT};
use crate::dialog::Dialog;
use crate::endpoint::Core;
use crate::hop::Hop;
use crate::message::{Headers, Request, Response};

/// An INVITE that rings for longer than this is given up (Timer C).
const LONGEST_RINGING: Duration = Duration::from_secs(185);

/// The most reliable provisional responses to one INVITE that are acknowledged.
const MAX_PRACKS: u32 = 32;

/// An INVITE on its way. Its timers run while [`next`](Self::next) is awaited.
pub struct Invitation {
    core: Arc<Core>,
    request: Request,
    hop: Hop,
    proxy: Option<Hop>,
    flight: Flight,
    deadline: Instant,
    is_ringing: bool,
    is_cancelled: bool,
    /// The first final response.
    outcome: Option<Response>,
    /// The To tag and the RSeq of each reliable provisional response so far.
    reliable: Vec<(Option<String>, u32)>,
}

impl Invitation {
    pub(crate) async fn start(core: Arc<Core>, request: Request, hop: Hop, proxy: Option<Hop>) -> Self {
        let flight =
            Flight::start(core.clone(), Script::One(request.clone(), hop.clone()), Instant::now() + TIMEOUT).await;
        let deadline = Instant::now() + LONGEST_RINGING;
        Self {
            core,
            request,
            hop,
            proxy,
            flight,
            deadline,
            is_ringing: false,
            is_cancelled: false,
            outcome: None,
            reliable: Vec::new(),
        }
    }

    /// The next response, up to the final one, which has then been acknowledged. Safe to cancel.
    pub async fn next(&mut self) -> Result<Response, Failure> {
        let response = self.receive().await?;
        if response.status >= 200 {
            self.acknowledge(&response);
            self.outcome = Some(response.clone());
        } else if !std::mem::replace(&mut self.is_ringing, true) && self.is_cancelled {
            self.send_cancel();
        }
        self.acknowledge_provisional(&response);
        Ok(response)
    }

    /// The highest CSeq that it has used. The dialog's next request needs a higher one.
    pub fn last_sequence(&self) -> u32 {
        self.request.headers.cseq().unwrap_or_default().0.saturating_add(self.reliable.len() as u32)
    }

    /// RFC 3262 section 4. A repeat, and one that has overtaken another, get no PRACK.
    fn acknowledge_provisional(&mut self, response: &Response) {
        let is_reliable = (101..200).contains(&response.status)
            && response
                .headers
                .all("Require")
                .flat_map(|tags| tags.split(','))
                .any(|tag| tag.trim().eq_ignore_ascii_case("100rel"));
        let number = response.headers.get("RSeq").and_then(|number| number.trim().parse::<u32>().ok());
        let (Some(number), tag) = (number.filter(|_| is_reliable), response.headers.tag("To")) else { return };
        let last = self.reliable.iter().rfind(|(other, _)| *other == tag);
        if last.is_none_or(|(_, last)| last.checked_add(1) == Some(number)) && self.reliable.len() < MAX_PRACKS as usize
        {
            self.reliable.push((tag, number));
            let (request, hop) = self.within(response, "PRACK", self.last_sequence());
            let invite = self.request.headers.cseq().unwrap_or_default().0;
            self.send(Script::One(request.with_header("RAck", format!("{number} {invite} INVITE")), hop));
        }
    }

    /// The final response, which has then been acknowledged. Provisional ones are passed over.
    pub async fn final_response(&mut self) -> Result<Response, Failure> {
        loop {
            let response = self.next().await?;
            if response.status >= 200 {
                return Ok(response);
            }
        }
    }

    async fn receive(&mut self) -> Result<Response, Failure> {
        match timeout_at(self.deadline, self.flight.next()).await {
            Ok(Some((_, Progress::Failed(failure)))) => Err(failure),
            _ => self.flight.response.take().ok_or(Failure::Timeout),
        }
    }

    /// Sends CANCEL, as soon as a provisional response allows it. A 2xx may still come.
    pub fn cancel(&mut self) {
        if !std::mem::replace(&mut self.is_cancelled, true) && self.is_ringing && self.outcome.is_none() {
            self.send_cancel();
        }
    }

    fn send_cancel(&mut self) {
        self.deadline = Instant::now() + TIMEOUT;
        self.send_beside("CANCEL", self.request.headers.get("To").unwrap_or_default());
    }

    /// After the final response: acknowledges its repeats for as long as they may come (Timers D and M), and hangs
    /// up on any further branch of a forked INVITE that answers.
    pub fn linger(mut self) {
        let core = self.core.clone();
        self.deadline = Instant::now() + TIMEOUT;
        core.spawn(async move {
            let mut answered: Vec<Option<String>> =
                self.outcome.iter().filter(|first| first.is_success()).map(|first| first.headers.tag("To")).collect();
            while let Ok(response) = self.receive().await {
                if response.status >= 200 {
                    self.acknowledge(&response);
                }
                if response.is_success() && !answered.contains(&response.headers.tag("To")) {
                    answered.push(response.headers.tag("To"));
                    let (bye, hop) = self.within(&response, "BYE", self.last_sequence() + 1);
                    self.send(Script::One(bye, hop));
                }
            }
        });
    }

    fn acknowledge(&self, response: &Response) {
        if response.is_success() {
            let (ack, hop) = self.within(response, "ACK", self.request.headers.cseq().unwrap_or_default().0);
            self.send(Script::One(ack, hop))
        } else {
            self.send_beside("ACK", response.headers.get("To").unwrap_or_default())
        }
    }

    /// A request within the dialog of a response, and where it goes.
    fn within(&self, response: &Response, method: &str, sequence: u32) -> (Request, Hop) {
        let mut dialog = Dialog::answered(response);
        // Only the INVITE that makes a dialog sets its route.
        if self.request.headers.tag("To").is_some() {
            dialog.routes = self.request.headers.all("Route").map(str::to_owned).collect();
        }
        if dialog.target.is_empty() {
            dialog.target.clone_from(&self.request.uri);
        }
        (dialog.request(method, sequence), dialog.next_hop(self.proxy.as_ref()).unwrap_or_else(|_| self.hop.clone()))
    }

    /// A request that shares the INVITE's branch.
    fn send_beside(&self, method: &str, to: &str) {
        let mut headers = Headers::default();
        for name in ["Route", "Max-Forwards", "From", "Call-ID"] {
            self.request.headers.all(name).for_each(|value| headers.push(name, value));
        }
        headers.push("To", to);
        headers.push("CSeq", format!("{} {method}", self.request.headers.cseq().unwrap_or_default().0));
        let request =
            Request { method: method.to_owned(), uri: self.request.uri.clone(), headers, body: bytes::Bytes::new() };
        self.send(Script::Beside(request, self.flight.branch()));
    }

    fn send(&self, script: Script) {
        let (core, is_ack) = (self.core.clone(), script.method() == "ACK");
        self.core.spawn(async move {
            let mut flight = Flight::start(core, script, Instant::now() + TIMEOUT).await;
            // An ACK gets no response, and only has to stay until a connection has taken it.
            let _ =
                timeout(if is_ack { 6 * T1 } else { TIMEOUT }, async { while flight.next().await.is_some() {} }).await;
        });
    }
}
