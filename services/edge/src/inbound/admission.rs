//! Which requests are taken under overload, and in which order. Emergencies are shed last.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use memchr::memmem;
use tocsin_runtime::telemetry::{self, Shed};
use tocsin_sip::{Request, Responder, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// For the requests in progress. One takes a seat for each 8 KiB or part of that.
const SEATS: usize = 8192;
const BYTES_A_SEAT: usize = 8 << 10;
/// Only so many ordinary requests go to the services at once, so that an alert never queues behind many.
const TURNS: usize = 32;
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// Requests that have gone to a replica that hangs keep the others from their turn no longer than this.
const LONGEST_TURN: Duration = Duration::from_millis(250);

pub struct Admission {
    seats: Arc<Semaphore>,
    turns: Arc<Semaphore>,
    shed: Shed,
    shed_ordinary: Shed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rank {
    Ordinary,
    /// An emergency call, or part of work that has been taken already.
    Urgent,
    Alert,
}

impl Rank {
    /// A guess, from names that even an encrypted body shows. It decides only who waits.
    fn of(request: &Request) -> Self {
        let mentions = |name: &str| memmem::find(&request.body, name.as_bytes()).is_some();
        // A body in UTF-16 shows no names, and gets the benefit of the doubt.
        let has_indication = || ["alert-ind", "emergency-ind", "imminentperil-ind", "\0"].into_iter().any(mentions);
        let has_priority = || request.headers.all("Resource-Priority").any(|value| !value.ends_with(".0"));
        match request.method.as_str() {
            "MESSAGE" if has_indication() || !mentions("location-info") => Self::Alert,
            "INVITE" if has_priority() || has_indication() || request.headers.tag("To").is_some() => Self::Urgent,
            "MESSAGE" | "INVITE" | "REGISTER" | "PUBLISH" | "SUBSCRIBE" => Self::Ordinary,
            _ => Self::Urgent,
        }
    }

    /// The seats that it leaves to those above it.
    fn spares(self) -> usize {
        match self {
            Self::Ordinary => SEATS / 2,
            Self::Urgent => SEATS / 4,
            Self::Alert => 0,
        }
    }
}

/// A request's right to be worked on.
pub struct Seat {
    _taken: OwnedSemaphorePermit,
    rank: Rank,
}

/// A request's right to go to the services. Only an ordinary one has to wait for it.
pub struct Turn(Option<OwnedSemaphorePermit>);

impl Turn {
    /// One that waits for no other.
    pub fn urgent() -> Self {
        Self(None)
    }

    pub fn is_ordinary(&self) -> bool {
        self.0.is_some()
    }

    pub async fn take<T>(self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        if let Some(_held) = self.0
            && let Ok(output) = timeout(LONGEST_TURN, &mut work).await
        {
            return output;
        }
        work.await
    }
}

impl Admission {
    pub fn new() -> Self {
        let [seats, turns] = [SEATS, TURNS].map(|count| Arc::new(Semaphore::new(count)));
        let watched = seats.clone();
        telemetry::watch_queue("requests", move || Some(SEATS - watched.available_permits()));
        Self { seats, turns, shed: Shed::new("requests"), shed_ordinary: Shed::new("ordinary") }
    }

    pub fn seat(&self, request: &Request) -> Result<Seat, Response> {
        let rank = Rank::of(request);
        if self.seats.available_permits() < rank.spares() {
            return Err(self.refuse_ordinary());
        }
        let size = request.body.len() + request.headers.iter().map(|(_, value)| value.len()).sum::<usize>();
        let taken = self.seats.clone().try_acquire_many_owned(size.div_ceil(BYTES_A_SEAT) as u32).map_err(|_| {
            self.shed.count();
            out_of_service()
        })?;
        Ok(Seat { _taken: taken, rank })
    }

    /// The queue of requests that have yet to ask for a seat is shared out like the seats. `free` is a share of it.
    pub fn ration(&self, request: &Request, free: f32) -> Option<Response> {
        (free < Rank::of(request).spares() as f32 / SEATS as f32).then(|| self.refuse_ordinary())
    }

    pub async fn turn(&self, seat: &Seat, request: &Request, responder: &Responder) -> Result<Turn, Response> {
        let next = || timeout(LONGEST_WAIT, self.turns.clone().acquire_owned());
        match (seat.rank, request.method.as_str()) {
            // Its INVITE may still be waiting, so it goes through the same queue.
            (_, "CANCEL") => drop(next().await),
            (Rank::Ordinary, method) => {
                if method == "INVITE" && self.turns.available_permits() == 0 {
                    responder.proceed(&Response::new(100));
                }
                return next().await.map(|turn| Turn(turn.ok())).map_err(|_| self.refuse_ordinary());
            }
            _ => {}
        }
        Ok(Turn(None))
    }

    fn refuse_ordinary(&self) -> Response {
        self.shed_ordinary.count();
        overloaded()
    }
}

/// Not 503, after which a core would keep alerts away from this edge too (RFC 3261 21.5.4).
pub fn overloaded() -> Response {
    Response::new(500).because("overloaded").with_header("Retry-After", "1")
}

/// It makes a core try another edge.
pub fn out_of_service() -> Response {
    Response::new(503).with_header("Retry-After", "1")
}

#[test]
fn each_rank_leaves_room_for_those_above_it() {
    let (admission, mut seats) = (Admission::new(), Vec::new());
    let request = |method| Request::new(method, "sip:participating@example.org", "<sip:a@b>", "<sip:c@d>");
    let mut fill = |request: Request| loop {
        match admission.seat(&request) {
            Ok(seat) => seats.push(seat),
            Err(refusal) => return (seats.len(), refusal.status, refusal.headers.get("Retry-After").is_some()),
        }
    };
    assert_eq!(fill(request("REGISTER")), (4097, 500, true));
    assert_eq!(fill(request("INVITE").with_header("Resource-Priority", "mcpttp.15")), (6145, 500, true));
    // A large one takes two seats.
    assert_eq!(fill(request("MESSAGE").with_header("Subject", "x".repeat(BYTES_A_SEAT))), (7168, 503, true));
}

#[test]
fn a_filling_queue_refuses_registrations_then_emergency_calls_and_never_with_503() {
    let request = |method| Request::new(method, "sip:participating@example.org", "<sip:a@b>", "<sip:c@d>");
    let requests =
        [request("REGISTER"), request("INVITE").with_header("Resource-Priority", "mcpttp.15"), request("MESSAGE")];
    let statuses = |free| requests.each_ref().map(|request| Some(Admission::new().ration(request, free)?.status));
    assert_eq!(statuses(0.4), [Some(500), None, None]);
    assert_eq!(statuses(0.01), [Some(500), Some(500), None]);
}
