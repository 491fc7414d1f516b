//! One socket from its opening to its end: a single task, which owns the connection and the leg.

mod calls;
mod floor;

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ws::close_code;
use futures_util::future::BoxFuture;
use tocsin_mcptt::Urgency;
use tocsin_speech::{RATE, Resampler};
use tokio::sync::{mpsc, watch};
use tokio::time::{interval, sleep_until};

use self::calls::Answered;
use crate::leg::{Leg, Place};
use crate::link::{Closing, Input, Link};
use crate::registry::{self, News, Standing};
use crate::sockets::{Asked, Seat};
use crate::talker::Talker;
use crate::{Command, Event};

const CHECK_EVERY: Duration = Duration::from_millis(500);
/// For so long the leg stays after its client has gone. A call of two would otherwise end before the client is back.
const KEEP_PLACE_FOR: Duration = Duration::from_secs(15);
/// For so long a leg outlasts its dialog while the socket tries in vain to join the call again.
const KEEP_UNREFRESHED_FOR: Duration = Duration::from_mins(10);

pub struct Session {
    seat: Arc<Seat>,
    /// Since when the client has been gone, if it has.
    link: Result<Link, Instant>,
    leg: Option<Leg>,
    /// Our INVITEs in progress, with the rising urgencies that the client has asked for. Only the last is waited for, and the others count if that fails.
    inviting: Vec<(Option<Urgency>, BoxFuture<'static, Answered>)>,
    /// A call to join as soon as the services answer again.
    way_back: Option<Place>,
    /// The last call that the socket has been in or has tried, which it does not join again by itself.
    last_session: Option<String>,
    talker: Talker,
    /// What the client was last told of the floor.
    floor: Option<Event>,
    from_client: Resampler,
    to_client: Resampler,
}

async fn or_never<T>(work: Option<impl Future<Output = T>>) -> T {
    match work {
        Some(work) => work.await,
        None => pending().await,
    }
}

impl Session {
    /// `earlier` is the call that the socket of the same name was in.
    pub async fn run(seat: Arc<Seat>, link: Link, mut requests: mpsc::Receiver<Asked>, earlier: Option<Place>) {
        let (process, (news_sender, mut news)) = (seat.sockets.bus.process().clone(), mpsc::channel(2));
        let standing = watch::Sender::new(Standing { is_connected: true, place: earlier.clone() });
        process.spawn(registry::keep(seat.clone(), standing.subscribe(), news_sender));
        link.tell(&Event::Ready { user: seat.user.clone(), rate: seat.rate });
        let mut session = Self {
            link: Ok(link),
            leg: None,
            inviting: Vec::new(),
            way_back: None,
            last_session: None,
            talker: Talker::default(),
            floor: None,
            from_client: Resampler::new(seat.rate, RATE),
            to_client: Resampler::new(RATE, seat.rate),
            seat,
        };
        earlier.into_iter().for_each(|place| session.go_back_to(place));
        let (mut checks, mut stopping) = (interval(CHECK_EVERY), std::pin::pin!(process.stopping()));
        while session.link.is_ok() || session.leg.is_some() || !session.inviting.is_empty() {
            let is_taken = matches!(session.floor, Some(Event::Taken { .. }));
            let due_at = session.talker.due_at().filter(|_| session.leg.is_some());
            tokio::select! {
                input = or_never(session.link.as_mut().ok().map(Link::next)) => session.on_input(input).await,
                packet = or_never(session.leg.as_mut().map(|leg| leg.client.media.next(is_taken))) => session.on_packet(packet),
                () = or_never(due_at.map(|at| sleep_until(at.into()))) => {}
                answered = or_never(session.inviting.last_mut().map(|(_, answer)| answer)) => session.on_answered(answered).await,
                Some((request, reply)) = requests.recv() => drop(reply.send(session.on_request(request).await)),
                Some(news) = news.recv() => match news {
                    News::Replaced => session.close(Closing(close_code::POLICY, "a newer socket has taken its place".into())),
                    News::CallGoesOn(identity) => session.join_unasked(identity),
                },
                _ = checks.tick() => session.check().await,
                // The leg is left as it is, for the client's next socket to replace.
                () = &mut stopping => {
                    session.close(Closing(close_code::RESTART, "this replica is stopping; connect again".into()));
                    session.send_due();
                    break;
                }
            }
            session.send_due();
            session.show(&standing);
        }
        session.show(&standing);
    }

    fn show(&self, standing: &watch::Sender<Standing>) {
        let (is_connected, place) =
            (self.link.is_ok(), self.leg.as_ref().map(|leg| &leg.place).or(self.way_back.as_ref()));
        let has_moved = self.inviting.is_empty() && standing.borrow().place.as_ref() != place;
        if has_moved || standing.borrow().is_connected != is_connected {
            standing.send_modify(|it| {
                *it = Standing { is_connected, place: if has_moved { place.cloned() } else { it.place.take() } }
            });
        }
    }

    fn tell(&self, event: Event) {
        self.link.iter().for_each(|link| link.tell(&event));
    }

    fn close(&mut self, closing: Closing) {
        if self.link.is_ok() {
            self.talker.give_up(Instant::now());
            std::mem::replace(&mut self.link, Err(Instant::now()))
                .into_iter()
                .for_each(|link| link.close(closing.clone()));
        }
    }

    async fn on_input(&mut self, input: Result<Input, Closing>) {
        match input {
            Ok(Input::Samples(samples)) => self.on_samples(&samples),
            Ok(Input::Command(command)) => match *command {
                Command::Call(callee) => self.call(callee).await,
                Command::Leave => self.leave(),
                Command::Ask { user } => self.ask(user).await,
                Command::Release => self.release(),
            },
            Err(closing) => self.close(closing),
        }
    }

    async fn check(&mut self) {
        let (seat, now) = (self.seat.clone(), Instant::now());
        if let Ok(Err(closing)) = self.link.as_mut().map(Link::check) {
            self.close(closing);
        }
        if seat.caller.has_expired() {
            self.close(Closing(close_code::POLICY, "the token has expired; connect again with a new one".into()));
        }
        if let Ok(directory) = seat.directory().await {
            let is_suspended = |user| directory.suspended.has(user);
            if seat.caller.user.as_ref().is_some_and(is_suspended) || (!seat.is_shared() && is_suspended(&seat.user)) {
                self.leave();
                self.close(Closing(close_code::POLICY, "the user is suspended".into()));
            }
        }
        if self.link.as_ref().is_err_and(|since| now > *since + KEEP_PLACE_FOR) {
            self.leave();
        }
        // Only a refusal shows that the call is over. Its server may just lack its database, and then speech goes on.
        let overdue = self.leg.as_ref().and_then(Leg::unrefreshed_for);
        if overdue.is_some() {
            self.way_back = self.leg.as_ref().map(|leg| leg.place.clone());
        }
        if overdue > Some(KEEP_UNREFRESHED_FOR) {
            self.hang_up();
        }
        let is_free = self.inviting.is_empty() && (self.leg.is_none() || overdue.is_some());
        if let Some(place) = self.way_back.take().filter(|_| is_free) {
            self.go_back_to(place);
        }
        self.leg.iter_mut().for_each(|leg| leg.client.media.keep_alive());
    }
}
