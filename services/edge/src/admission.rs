//! Which requests are taken under overload, and in which order. Emergencies are shed last.

use std::sync::Arc;
use std::time::Duration;

use memchr::memmem;
use tocsin_runtime::telemetry::{self, Shed};
use tocsin_sip::{Request, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// For the requests in progress. One takes a seat for each 8 KiB or part of that.
const SEATS: usize = 8192;
const BYTES_A_SEAT: usize = 8 << 10;
/// Only so many ordinary requests are with the services at once, so an alert never queues behind more.
const TURNS: usize = 32;
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub struct Admission {
    seats: Arc<Semaphore>,
    turns: Arc<Semaphore>,
    shed: Shed,
    shed_ordinary: Shed,
}

/// A request's right to be worked on.
pub struct Seat {
    _taken: OwnedSemaphorePermit,
    is_urgent: bool,
}

/// Held while the services work on an ordinary request.
pub type Turn = Option<OwnedSemaphorePermit>;

/// A guess, from names that even an encrypted body shows. It decides only who waits.
fn is_urgent(request: &Request) -> bool {
    let mentions = |name: &str| memmem::find(&request.body, name.as_bytes()).is_some();
    let has_indication = || ["alert-ind", "emergency-ind", "imminentperil-ind"].into_iter().any(mentions);
    match request.method.as_str() {
        "MESSAGE" => has_indication() || !mentions("location-info"),
        "INVITE" => {
            let has_priority = request.headers.all("Resource-Priority").any(|value| !value.ends_with(".0"));
            has_priority || has_indication() || request.headers.tag("To").is_some()
        }
        "REGISTER" | "PUBLISH" | "SUBSCRIBE" => false,
        // These belong to work that has been taken already.
        _ => true,
    }
}

impl Admission {
    pub fn new() -> Self {
        let [seats, turns] = [SEATS, TURNS].map(|count| Arc::new(Semaphore::new(count)));
        let watched = seats.clone();
        telemetry::watch_queue("requests", move || Some(SEATS - watched.available_permits()));
        Self { seats, turns, shed: Shed::new("requests"), shed_ordinary: Shed::new("ordinary") }
    }

    /// Half of the seats are kept for urgent requests.
    pub fn seat(&self, request: &Request) -> Result<Seat, Response> {
        let is_urgent = is_urgent(request);
        if !is_urgent && self.seats.available_permits() < SEATS / 2 {
            return Err(self.refuse_ordinary());
        }
        let size = request.body.len() + request.headers.iter().map(|(_, value)| value.len()).sum::<usize>();
        let taken = self.seats.clone().try_acquire_many_owned(size.div_ceil(BYTES_A_SEAT) as u32).map_err(|_| {
            self.shed.count();
            out_of_service()
        })?;
        Ok(Seat { _taken: taken, is_urgent })
    }

    /// An urgent request needs none.
    pub async fn turn(&self, seat: &Seat) -> Result<Turn, Response> {
        if seat.is_urgent {
            return Ok(None);
        }
        timeout(LONGEST_WAIT, self.turns.clone().acquire_owned())
            .await
            .map(Result::ok)
            .map_err(|_| self.refuse_ordinary())
    }

    /// Not 503, after which a core would keep alerts away from this edge too (RFC 3261 21.5.4).
    fn refuse_ordinary(&self) -> Response {
        self.shed_ordinary.count();
        Response::new(500).because("overloaded").with_header("Retry-After", "1")
    }
}

/// It makes a core try another edge.
pub fn out_of_service() -> Response {
    Response::new(503).with_header("Retry-After", "1")
}
