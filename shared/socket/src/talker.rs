//! The socket's own talk bursts, as a floor participant (TS 24.380 6.2.4). No sockets and no clock.
//!
//! A client may send speech before it has the floor, and faster than it is spoken. It is held here, and leaves at its own pace.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tocsin_mcptt::McpttId;
use tocsin_mcptt::floor::{Kind, Message, NOT_QUEUED, cause};
use tocsin_speech::{RATE, SAMPLES_PER_FRAME, Speech};

use crate::Event;

/// T100 and T101. A request is repeated for longer than a pre-empted talker may go on.
const REPEAT_AFTER: Duration = Duration::from_millis(200);
const REQUESTS: u8 = 25;
const RELEASES: u8 = 5;
const MAX_HELD: usize = 60 * RATE as usize;
const MAX_BURSTS: usize = 8;
/// After a hitch, this much is sent at once to catch up.
const CATCH_UP: Duration = Duration::from_millis(100);

#[derive(Debug, PartialEq)]
pub enum Output {
    /// A floor control message, and for whom.
    Floor(Kind, Option<McpttId>),
    /// One frame's samples, and whether it is the first of its burst.
    Frame(Vec<i16>, bool),
    Tell(Event),
}

struct Burst {
    user: Option<McpttId>,
    held: VecDeque<i16>,
    is_complete: bool,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Idle,
    /// When to send the message again, and how often it has been sent.
    Asking(Instant, u8),
    Releasing(Instant, u8),
    Queued,
    /// When the next frame may go, and whether one has.
    Talking(Instant, bool),
}

#[derive(Default)]
pub struct Talker {
    /// The state is about the first.
    bursts: VecDeque<Burst>,
    state: State,
    /// While set, no further burst asks for the floor.
    pub holds_back: bool,
    pub outputs: Vec<Output>,
}

impl Talker {
    fn open_burst(&mut self) -> Option<&mut Burst> {
        self.bursts.back_mut().filter(|burst| !burst.is_complete)
    }

    pub fn ask(&mut self, user: Option<McpttId>) {
        match self.open_burst().is_some() {
            true => {}
            false if self.bursts.len() >= MAX_BURSTS => self.outputs.push(Output::Tell(Event::denied("queue_full"))),
            false => self.bursts.push_back(Burst { user, held: VecDeque::new(), is_complete: false }),
        }
    }

    /// If a burst waits or is going on: its talker, if one is named.
    pub fn waiting(&self) -> Option<Option<McpttId>> {
        self.bursts.front().map(|burst| burst.user.clone())
    }

    /// Samples outside a burst are dropped. Gives `false` if too many are held.
    pub fn speak(&mut self, samples: &[i16]) -> bool {
        self.open_burst().into_iter().for_each(|burst| burst.held.extend(samples));
        self.bursts.iter().map(|burst| burst.held.len()).sum::<usize>() <= MAX_HELD
    }

    pub fn release(&mut self) {
        self.open_burst().into_iter().for_each(|burst| burst.is_complete = true);
    }

    /// Drops every burst. Gives whether there was one.
    pub fn give_up(&mut self, now: Instant) -> bool {
        if !matches!(self.state, State::Idle) {
            self.state = State::Releasing(now, 0);
        }
        self.bursts.drain(..).count() > 0
    }

    /// Drops the bursts that have not asked for the floor. Gives whether there was one.
    pub fn drop_held_back(&mut self) -> bool {
        let begun = usize::from(!matches!(self.state, State::Idle | State::Releasing(..)));
        self.bursts.drain(begun.min(self.bursts.len())..).count() > 0
    }

    /// The floor control server is another one, so a burst has to ask again.
    pub fn start_afresh(&mut self) {
        self.state = State::Idle;
    }

    fn end_burst(&mut self, next: State, event: Option<Event>) {
        self.bursts.pop_front();
        self.state = next;
        self.outputs.extend(event.map(Output::Tell));
    }

    pub fn on_floor(&mut self, message: &Message, now: Instant) {
        let revoked = |cause: &str| Some(Event::Revoked { cause: cause.into() });
        match (self.state, message.kind) {
            (State::Asking(..) | State::Queued, Kind::Granted) => {
                self.state = State::Talking(now, false);
                self.outputs.push(Output::Tell(Event::Granted { seconds: message.duration }));
            }
            (State::Asking(..) | State::Queued, Kind::QueuePositionInfo) => {
                if let Some((position, _)) = message.queue.filter(|(position, _)| *position != NOT_QUEUED) {
                    self.state = State::Queued;
                    self.outputs.push(Output::Tell(Event::Queued { position }));
                }
            }
            // The queue has been given up.
            (State::Queued, Kind::Idle) | (State::Releasing(..), Kind::Idle | Kind::Taken) => self.state = State::Idle,
            (State::Asking(..) | State::Queued, Kind::Deny) => {
                self.end_burst(State::Idle, Some(Event::denied(denial(message))))
            }
            (State::Talking(..), Kind::Revoke) => {
                self.end_burst(State::Releasing(now, 0), revoked(revocation(message)))
            }
            (State::Talking(..), Kind::Idle | Kind::Taken) => self.end_burst(State::Idle, revoked("silent")),
            (State::Idle, Kind::Granted) if self.bursts.is_empty() => self.state = State::Releasing(now, 0),
            _ => {}
        }
    }

    /// When to call [`go_on`](Self::go_on), if nothing else happens.
    pub fn due_at(&self) -> Option<Instant> {
        match self.state {
            State::Asking(at, _) | State::Releasing(at, _) => Some(at),
            State::Talking(at, _) => {
                self.bursts.front().filter(|it| it.is_complete || it.held.len() >= SAMPLES_PER_FRAME).map(|_| at)
            }
            State::Idle | State::Queued => None,
        }
    }

    /// Does all that is due. Only for a socket that is in a call.
    pub fn go_on(&mut self, now: Instant) {
        loop {
            let (is_due, burst) = (self.due_at().is_some_and(|at| at <= now), self.bursts.front_mut());
            let is_spent = burst.as_ref().is_some_and(|it| it.is_complete && it.held.is_empty());
            match (self.state, burst) {
                (State::Idle, Some(_)) if !self.holds_back => self.state = State::Asking(now, 0),
                (State::Asking(..), _) if is_spent => self.end_burst(State::Releasing(now, 0), None),
                // Nobody expects what they said while they waited to go out later.
                (State::Queued, Some(burst)) if burst.is_complete => {
                    self.end_burst(State::Releasing(now, 0), Some(Event::denied("taken")))
                }
                _ if !is_due => return,
                (State::Asking(_, REQUESTS), _) => {
                    self.end_burst(State::Releasing(now, 0), Some(Event::denied("no_answer")))
                }
                (State::Asking(_, sent), Some(burst)) => {
                    self.outputs.push(Output::Floor(Kind::Request, burst.user.clone()));
                    self.state = State::Asking(now + REPEAT_AFTER, sent + 1);
                }
                (State::Releasing(_, RELEASES), _) => self.state = State::Idle,
                (State::Releasing(_, sent), _) => {
                    self.outputs.push(Output::Floor(Kind::Release, None));
                    self.state = State::Releasing(now + REPEAT_AFTER, sent + 1);
                }
                // The last frame's time passes first, so that the release does not overtake it.
                (State::Talking(..), _) if is_spent => self.end_burst(State::Releasing(now, 0), None),
                (State::Talking(at, has_begun), Some(burst)) => {
                    let frame = burst.held.drain(..SAMPLES_PER_FRAME.min(burst.held.len())).collect();
                    self.outputs.push(Output::Frame(frame, !has_begun));
                    self.state = State::Talking(at.max(now.checked_sub(CATCH_UP).unwrap_or(now)) + Speech::FRAME, true);
                }
                _ => return,
            }
        }
    }
}

fn denial(message: &Message) -> &'static str {
    match message.cause {
        Some(cause::TAKEN) => "taken",
        Some(cause::ONLY_ONE_PARTICIPANT) => "alone",
        Some(cause::RECEIVE_ONLY) => "not_allowed",
        Some(cause::QUEUE_FULL) => "queue_full",
        _ => "other",
    }
}

fn revocation(message: &Message) -> &'static str {
    match message.cause {
        Some(cause::LEFT_ALONE) => "alone",
        Some(cause::TOO_LONG) => "too_long",
        Some(cause::PRE_EMPTED) => "pre_empted",
        _ => "other",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Scene(Talker, Instant);

    impl Scene {
        /// A client has asked for the floor, and said this many frames.
        fn new(frames: usize) -> Self {
            let mut scene = Self(Talker::default(), Instant::now());
            scene.0.ask(None);
            scene.0.speak(&vec![1; frames * SAMPLES_PER_FRAME]);
            assert_eq!(scene.after(0), ["Request"]);
            scene
        }

        fn after(&mut self, milliseconds: u64) -> Vec<String> {
            self.1 += Duration::from_millis(milliseconds);
            self.0.go_on(self.1);
            let name = |output| match output {
                Output::Floor(kind, _) => format!("{kind:?}"),
                Output::Frame(..) => "frame".into(),
                Output::Tell(event) => serde_json::to_value(event).unwrap()["type"].as_str().unwrap().into(),
            };
            self.0.outputs.drain(..).map(name).collect()
        }

        fn hears(&mut self, kind: Kind) -> Vec<String> {
            let mut message = Message::new(kind, 0);
            message.queue = Some((1, 0));
            self.0.on_floor(&message, self.1);
            self.after(0)
        }
    }

    #[test]
    fn speech_that_ends_before_the_grant_still_goes_out_whole_and_at_its_own_pace() {
        let mut scene = Scene::new(2);
        scene.0.release();
        assert_eq!(scene.after(200), ["Request"]);
        assert_eq!(scene.hears(Kind::Granted), ["granted", "frame"]);
        assert_eq!([19, 1, 20].map(|wait| scene.after(wait).concat()), ["", "frame", "Release"]);
        assert!(scene.hears(Kind::Idle).is_empty() && scene.0.due_at().is_none());
    }

    #[test]
    fn after_a_denial_or_a_revocation_the_rest_of_the_burst_is_dropped() {
        let mut scene = Scene::new(2);
        assert_eq!(scene.hears(Kind::Deny), ["denied"]);
        scene.0.speak(&[1; 999]);
        assert!(scene.after(999).is_empty());

        let mut scene = Scene::new(9);
        scene.hears(Kind::Granted);
        assert_eq!(scene.hears(Kind::Revoke), ["revoked", "Release"]);
        assert!(scene.hears(Kind::Taken).is_empty() && scene.after(999).is_empty());
    }

    #[test]
    fn holding_back_lets_a_burst_finish_and_keeps_the_next_from_asking() {
        for is_dropped in [false, true] {
            let mut scene = Scene::new(1);
            scene.0.release();
            scene.0.holds_back = true;
            scene.0.ask(None);
            assert_eq!(scene.hears(Kind::Granted), ["granted", "frame"]);
            assert!(!is_dropped || scene.0.drop_held_back());
            assert_eq!(scene.after(20), ["Release"]);
            assert!(scene.hears(Kind::Idle).is_empty());
            scene.0.holds_back = false;
            assert_eq!(scene.after(0).concat(), if is_dropped { "" } else { "Request" });
        }
    }

    #[test]
    fn letting_go_in_the_queue_withdraws_the_request() {
        let mut scene = Scene::new(2);
        assert_eq!(scene.hears(Kind::QueuePositionInfo), ["queued"]);
        scene.0.release();
        assert_eq!(scene.after(0), ["denied", "Release"]);
    }

    #[test]
    fn a_burst_asks_again_at_a_new_server_and_gives_up_on_a_silent_one() {
        let mut scene = Scene::new(9);
        scene.hears(Kind::Granted);
        scene.0.start_afresh();
        assert!((0..REQUESTS).all(|_| scene.after(200) == ["Request"]));
        assert_eq!(scene.after(200), ["denied", "Release"]);
    }
}
