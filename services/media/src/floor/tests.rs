//! On a virtual clock.

use std::time::{Duration, Instant};

use tocsin_bus::{MediaSession, Participant};
use tocsin_mcptt::Urgency;
use tocsin_mcptt::floor::Kind::{self, *};
use tocsin_mcptt::floor::{Message, cause, indicator};
use tocsin_mcptt::sdp::{Description, FloorControl, Format};

use super::{Floor, Leg, Output, Verdict};

struct Scene {
    floor: Floor,
    session: MediaSession,
    now: Instant,
}

fn participant(leg: Leg, queueing: bool) -> Participant {
    let address = "127.0.0.1:4".parse().unwrap();
    let floor = FloorControl { address, queueing, priority: None, implicit_request: false };
    let remote = Description::new(address, Format { payload_type: 96, octet_aligned: true, modes: 0 }, Some(floor));
    let user = format!("sip:u{leg}@example.org").parse().unwrap();
    Participant { leg, user, remote, priority: 5, urgency: Urgency::Normal, implicit_requests: 0 }
}

impl Scene {
    /// Legs 1 and 2 do not queue, and any further ones do.
    fn of(legs: u32) -> Self {
        let participants = (1..=legs).map(|leg| participant(leg, leg > 2)).collect();
        let session = MediaSession { participants, hang_seconds: 20, ..MediaSession::default() };
        let mut scene = Self { floor: Floor::new(9, Duration::from_secs(30)), session, now: Instant::now() };
        assert_eq!(scene.changes(|_| {}), (1..=legs).map(|leg| (leg, Idle, None)).collect::<Vec<_>>());
        scene
    }

    /// Who has been told what, with any cause or place in the queue.
    fn told(&mut self) -> Vec<(Leg, Kind, Option<u16>)> {
        let summary = |output| match output {
            Output::Floor(leg, it) => Some((leg, it.kind, it.cause.or(it.queue.map(|(position, _)| position.into())))),
            _ => None,
        };
        self.floor.outputs.drain(..).filter_map(summary).collect()
    }

    fn changes(&mut self, change: impl FnOnce(&mut MediaSession)) -> Vec<(Leg, Kind, Option<u16>)> {
        change(&mut self.session);
        self.floor.update(&self.session, self.now);
        self.told()
    }

    fn sends(&mut self, leg: Leg, kind: Kind, priority: u8) -> Vec<(Leg, Kind, Option<u16>)> {
        let mut message = Message::new(kind, leg);
        message.priority = Some(priority);
        self.floor.on_message(leg, &message, self.now);
        self.told()
    }

    fn talks(&mut self, leg: Leg) -> Verdict {
        self.floor.on_speech(leg, &[leg as u8], self.now)
    }

    fn waits(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while let Some(due) = self.floor.next_due().filter(|due| *due <= end) {
            self.floor.on_time(due);
        }
        self.now = end;
    }
}

#[test]
fn one_talks_at_a_time_and_only_the_talker_is_relayed() {
    let mut scene = Scene::of(2);
    assert_eq!(scene.sends(2, Request, 0), [(2, Granted, None), (1, Taken, None)]);
    assert_eq!(scene.sends(2, Request, 0), [(2, Granted, None)]);
    assert_eq!(scene.sends(1, Request, 5), [(1, Deny, Some(cause::TAKEN))]);
    assert_eq!([scene.talks(2), scene.talks(1), scene.talks(1)], [Verdict::Relay, Verdict::Drop, Verdict::Drop]);
    assert_eq!(scene.told(), [(1, Revoke, Some(cause::NO_PERMISSION))]);
    assert_eq!(scene.sends(2, Release, 0), [(1, Idle, None), (2, Idle, None)]);
    assert_eq!((scene.talks(2), scene.told()), (Verdict::Drop, vec![]));
}

#[test]
fn the_queue_goes_by_priority_then_by_arrival_and_a_grant_from_it_is_repeated() {
    let mut scene = Scene::of(5);
    scene.sends(1, Request, 0);
    assert_eq!(scene.sends(3, Request, 5), [(3, QueuePositionInfo, Some(1))]);
    assert_eq!(scene.sends(4, Request, 1), [(4, QueuePositionInfo, Some(2))]);
    // Its priority counts only up to the one that was negotiated.
    assert_eq!(scene.sends(5, Request, 200), [(5, QueuePositionInfo, Some(2))]);
    assert_eq!(scene.sends(3, Release, 0), [(3, Taken, None)]);
    assert_eq!(scene.sends(3, QueuePositionRequest, 0), [(3, QueuePositionInfo, Some(254))]);
    let told = scene.sends(1, Release, 0);
    assert_eq!((told[0], told[5]), ((5, Granted, None), (4, QueuePositionInfo, Some(1))));
    scene.waits(3900);
    assert_eq!(scene.told(), [(5, Granted, None); 2]);
    // T1: it never talked.
    scene.waits(200);
    assert_eq!(scene.floor.talker(), Some(4));
}

#[test]
fn a_full_queue_a_listener_and_a_lone_participant_are_denied() {
    let mut scene = Scene::of(20);
    (1..20).for_each(|leg| drop(scene.sends(leg, Request, 0)));
    assert_eq!(scene.sends(20, Request, 0), [(20, Deny, Some(cause::QUEUE_FULL))]);
    scene.changes(|session| session.participants[1].remote.sends = false);
    assert_eq!(scene.sends(2, Request, 0), [(2, Deny, Some(cause::RECEIVE_ONLY))]);
    assert_eq!(scene.changes(|session| session.participants.truncate(1)), [(1, Revoke, Some(cause::LEFT_ALONE))]);
    scene.sends(1, Release, 0);
    assert_eq!(scene.sends(1, Request, 0), [(1, Deny, Some(cause::ONLY_ONE_PARTICIPANT))]);
}

#[test]
fn a_burst_that_is_too_long_is_revoked_and_cut_off_after_the_grace() {
    let mut scene = Scene::of(2);
    scene.sends(1, Request, 0);
    for _ in 0..32 {
        scene.waits(1000);
        assert_eq!(scene.talks(1), Verdict::Relay);
    }
    assert_eq!(scene.told(), [(1, Revoke, Some(cause::TOO_LONG)); 3]);
    scene.waits(1000);
    assert_eq!(scene.talks(1), Verdict::Drop);
}

#[test]
fn a_user_in_an_emergency_pre_empts_even_by_an_implicit_request_and_is_not_pre_empted() {
    let mut scene = Scene::of(3);
    scene.sends(1, Request, 5);
    scene.sends(3, Request, 5);
    let told = scene.changes(|session| {
        session.urgency = Urgency::Emergency;
        (session.participants[1].urgency, session.participants[1].implicit_requests) = (Urgency::Emergency, 1);
    });
    assert_eq!(told, [(1, Revoke, Some(cause::PRE_EMPTED))]);
    scene.floor.on_message(1, &Message::new(Release, 1), scene.now);
    assert!(
        matches!(&scene.floor.outputs[0], Output::Floor(2, it) if it.kind == Granted && it.indicator == Some(indicator::EMERGENCY))
    );
    scene.changes(|session| session.participants[0].urgency = Urgency::Emergency);
    assert_eq!(scene.sends(1, Request, 5), [(1, Deny, Some(cause::TAKEN))]);
}

#[test]
fn a_user_whose_emergency_begins_in_the_queue_pre_empts_without_asking_again() {
    let mut scene = Scene::of(4);
    [1, 3, 4].into_iter().for_each(|leg| drop(scene.sends(leg, Request, 0)));
    let told = scene.changes(|session| session.participants[3].urgency = Urgency::Emergency);
    assert_eq!(told, [(4, QueuePositionInfo, Some(1)), (1, Revoke, Some(cause::PRE_EMPTED))]);
    assert_eq!(scene.changes(|_| {}), []);
    assert_eq!(scene.sends(1, Release, 0)[0], (4, Granted, None));
}

#[test]
fn an_idle_floor_is_announced_ten_times_and_then_reported_inactive() {
    let mut scene = Scene::of(2);
    scene.waits(19_900);
    assert_eq!(scene.told().len(), 2 * 9);
    scene.waits(200);
    assert_eq!(scene.floor.outputs, [Output::Inactive]);
}

#[test]
fn a_talker_who_leaves_frees_the_floor_and_a_joiner_learns_who_has_it() {
    let mut scene = Scene::of(2);
    scene.sends(1, Request, 0);
    assert_eq!(scene.changes(|session| session.participants.push(participant(3, false))), [(3, Taken, None)]);
    assert_eq!(scene.changes(|session| drop(session.participants.remove(0))), [(2, Idle, None), (3, Idle, None)]);
}

#[test]
fn buffered_speech_reaches_the_first_listener_at_its_own_pace_before_the_floor_is_free() {
    let mut scene = Scene::of(1);
    scene.changes(|session| session.buffers = true);
    assert_eq!(scene.sends(1, Request, 0), [(1, Granted, None)]);
    for _ in 0..3 {
        assert_eq!(scene.talks(1), Verdict::Buffered);
        scene.waits(20);
    }
    assert_eq!(scene.sends(1, Release, 0), [(1, Idle, None)]);
    scene.waits(9000);
    assert_eq!(scene.changes(|session| session.participants.push(participant(2, false))), [(2, Taken, None)]);
    scene.waits(30);
    assert_eq!(scene.floor.outputs, vec![Output::Speech(vec![1]); 2]);
    scene.waits(40);
    assert_eq!((scene.floor.outputs.len(), scene.told()), (5, vec![(1, Idle, None), (2, Idle, None)]));
}

#[test]
fn a_participant_without_floor_control_takes_a_free_floor_by_talking() {
    let mut scene = Scene::of(2);
    scene.changes(|session| session.participants[0].remote.floor = None);
    assert_eq!(scene.talks(1), Verdict::Relay);
    assert!(scene.told().contains(&(2, Taken, None)));
}
