//! One attempt to deliver a batch: a MESSAGE to each recipient, and reports to the controlling function.
//!
//! The rules are those of [`tocsin_delivery::Sending`] and [`CheckIns`]. This module gives them sockets and a clock.

mod tally;

use std::cell::LazyCell;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use opentelemetry::KeyValue;
use parking_lot::Mutex;
use tocsin_bus::{BusError, CheckIn, Event, FanOut, Lease, Recipient, Released, Report, Stage, Template};
use tocsin_delivery::timing::{self, Micros, duration};
use tocsin_delivery::{Answer, CheckIns, Renewal};
use tocsin_mcptt::PublicIdentity;
use tocsin_mcptt::protection::Outline;
use tocsin_mcptt::xml::escape;
use tocsin_sip::{Batch, Flight, Target};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::Instrument;
use uuid::Uuid;

use self::tally::{Clients, Tally};
use crate::{Edge, convert};

/// With so many requests in running attempts, the edge gives no room back before an attempt is over. It listens for late
/// answers to as many again. The two bound its memory.
const MOST_REQUESTS: usize = 100_000;
const LOOK_AGAIN: Duration = Duration::from_millis(200);
/// Late answers that come within this are reported together.
const GATHER_FOR: Duration = Duration::from_millis(20);

const _: () = assert!(tocsin_sip::TIMEOUT.as_micros() as Micros == timing::TIMER_F);

/// What an edge's attempts share.
pub struct Shared {
    id: Uuid,
    /// The edge's clock starts here.
    started: Instant,
    check_ins: Mutex<CheckIns>,
    /// Set, under that lock, once it has said that it will send no more.
    has_left: AtomicBool,
    running: AtomicUsize,
    listening: Arc<Semaphore>,
}

impl Default for Shared {
    fn default() -> Self {
        let (check_ins, running, listening) = (Mutex::default(), 0.into(), Semaphore::new(MOST_REQUESTS).into());
        Self { id: Uuid::new_v4(), started: Instant::now(), check_ins, has_left: false.into(), running, listening }
    }
}

impl Shared {
    fn now(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    fn instant(&self, at: Micros) -> Instant {
        self.started + duration(at)
    }
}

/// Shutdown waits for this. After the last check-in, no cancellation has to wait for this edge.
pub async fn keep_checking_in(edge: Arc<Edge>) {
    let shared = &edge.fan_outs;
    let checking_in = async {
        let mut turns = tokio::time::interval(duration(timing::CHECK_IN_EVERY));
        turns.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            turns.tick().await;
            check_in(&edge).await;
        }
    };
    let leaving = async {
        edge.process.stopping().await;
        loop {
            // The events that NATS has already sent here are still taken.
            sleep(LOOK_AGAIN).await;
            let check_ins = shared.check_ins.lock();
            if let Some(reported_until) = check_ins.reported_for_good() {
                shared.has_left.store(true, Relaxed);
                return Some(CheckIn::new(shared.id, reported_until));
            } else if !check_ins.is_valid(shared.now()) {
                return None;
            }
        }
    };
    let last = tokio::select! { never = checking_in => never, last = leaving => last };
    if let Some(last) = last {
        let _ = edge.bus.request(&last, duration(timing::REPORT_TIMEOUT)).await;
    }
}

/// Gives whether attempts may start. A controlling service of an earlier release takes no check-ins, and needs none.
async fn check_in(edge: &Edge) -> bool {
    let (shared, asked_at) = (&edge.fan_outs, edge.fan_outs.now());
    let event = CheckIn::new(shared.id, shared.check_ins.lock().reported_until());
    match edge.bus.request(&event, duration(timing::REPORT_TIMEOUT)).await {
        Ok(time) => time.inspect(|time| shared.check_ins.lock().answered(asked_at, *time)).is_some(),
        Err(error) => matches!(error, BusError::NobodyThere(_)),
    }
}

pub async fn run(edge: Arc<Edge>, FanOut { attempt, mut recipients }: FanOut) {
    let shared = &edge.fan_outs;
    let (is_checked_in, holder) = (shared.check_ins.lock().is_valid(shared.now()), attempt.holder);
    if holder.is_none() && !is_checked_in && !check_in(&edge).await {
        return tracing::warn!("cannot check in with the controlling function, so a batch is left to its retry");
    }
    let lease_end = attempt.lease.map(|lease| lease.ends_at).filter(|_| holder.is_none());
    let by_lease = lease_end.and_then(|end| shared.check_ins.lock().send_until(end));
    let mut send_until = by_lease.unwrap_or_else(|| shared.now() + attempt.time_left().as_micros() as Micros);
    if send_until - shared.now() < timing::LEAST_TIME_TO_SEND {
        let mut asking = Report::default();
        asking.ticket = attempt.ticket.clone();
        let Some((renewal, asked_at)) = ask(&edge, holder, &asking).await else { return };
        recipients.retain(|recipient| renewal.wanted.has(recipient.slot));
        send_until = asked_at + renewal.length;
    }
    let mut clients = Clients::default();
    let batch = address(&edge, attempt.template, &attempt.told, recipients, &mut clients);
    let tally = Tally::new(attempt.ticket, clients, shared.now(), send_until);
    let begun = shared.check_ins.lock().begin(lease_end);
    if shared.has_left.load(Relaxed) {
        return;
    }
    shared.running.fetch_add(tally.len(), Relaxed);
    let flight = edge.endpoint.fan_out(batch, shared.instant(send_until)).await;

    let mut running = Attempt { edge: edge.clone(), holder, flight, tally };
    running.send(attempt.lease).await;
    shared.running.fetch_sub(running.tally.len(), Relaxed);
    running.count_outcomes();
    let at_next_hop = running.report_end(Stage::Over, attempt.lease.map(|lease| lease.replica)).await;
    shared.check_ins.lock().end(begun);
    if !running.tally.sending.is_complete()
        && let Ok(room) = shared.listening.clone().try_acquire_many_owned(running.tally.len() as u32)
    {
        edge.process.spawn_loop(running.listen_on(at_next_hop, room).in_current_span());
    }
}

/// `told` have had it from an earlier attempt.
fn address(
    edge: &Edge,
    template: Template,
    told: &[PublicIdentity],
    recipients: Vec<Recipient>,
    clients: &mut Clients,
) -> Batch {
    let (told, hole): (HashSet<_>, _) = (told.iter().collect(), template.hole);
    let outline = LazyCell::new(|| Outline::new(template.parts.iter().cloned().map(Into::into).collect(), hole));
    let (mut targets, mut protected) = (Vec::with_capacity(recipients.len()), Vec::new());
    for recipient in recipients {
        if !told.is_empty() && told.contains(&recipient.to) {
            clients.skip(&recipient);
            continue;
        }
        let Some((hop, uri)) = edge.way_to(&recipient) else { continue };
        let fill = if hole.is_some() { escape(recipient.user.as_str()).into_owned() } else { String::new() };
        clients.expect(&recipient);
        protected.extend(recipient.protection.map(|keys| (targets.len(), keys, fill.clone())));
        targets.push(Target { to: recipient.to.as_str().to_owned(), uri, fill, hop });
    }
    let (headers, parts) =
        (convert::headers_from_bus(template.headers), convert::parts_from_bus(template.parts.clone()));
    let mut batch = Batch::new(template.from.as_str(), headers, &parts, hole.unwrap_or_default(), targets);
    for (index, keys, fill) in protected {
        batch.set_body(index, &convert::parts_from_bus(outline.protect(&keys.sending, &fill)));
    }
    batch
}

/// Gives the answer to a report, and when that was sent. Any replica takes it if the one that is named is gone.
async fn ask(edge: &Edge, replica: Option<Uuid>, report: &Report) -> Option<(Renewal, Micros)> {
    let (asked_at, patience) = (edge.fan_outs.now(), duration(timing::REPORT_TIMEOUT));
    let mut answer = Err(BusError::NobodyThere(Report::SUBJECT));
    if let Some(replica) = replica {
        answer = edge.bus.at(replica).request(report, patience).await;
    }
    if let Err(BusError::NobodyThere(_)) = answer {
        answer = edge.bus.request(report, patience).await;
    }
    let renewal = answer.ok()??;
    let length = renewal.milliseconds as Micros * timing::MILLISECOND;
    Some((Renewal { wanted: renewal.wanted.into_iter().collect(), length }, asked_at))
}

struct Attempt {
    edge: Arc<Edge>,
    holder: Option<Uuid>,
    flight: Flight,
    tally: Tally,
}

impl Attempt {
    /// Takes answers and has its lease renewed, until every member has answered or the attempt's time is up.
    async fn send(&mut self, mut unreleased: Option<Lease>) {
        let edge = self.edge.clone();
        let shared = &edge.fan_outs;
        let (mut report_at, mut stage) = self.tally.sending.next_report(shared.now());
        loop {
            let release_at = unreleased.map_or(report_at, |_| shared.now() + timing::ROOM_KEPT_FOR);
            if self.collect_during(sleep_until(shared.instant(report_at.min(release_at)))).await.is_none() {
                return;
            }
            let has_room = !self.flight.is_queued() && shared.running.load(Relaxed) < MOST_REQUESTS;
            if let Some(lease) = unreleased.take_if(|_| has_room) {
                let _ = edge.bus.at(lease.replica).publish(&Released::new(lease.reservation)).await;
            }
            if shared.now() < report_at {
                continue;
            } else if stage == tocsin_delivery::Stage::Over {
                return;
            }
            let report = self.report(Stage::Running);
            let Some(answer) = self.collect_during(ask(&edge, self.holder, &report)).await else { return };
            if let Some((renewal, asked_at)) = answer {
                self.tally.sending.renew(renewal, asked_at).into_iter().for_each(|index| self.flight.silence(index));
                self.flight.transmit_until(shared.instant(self.tally.sending.send_until()));
                self.tally.forget_late(report.reached_late.len());
            }
            (report_at, stage) = self.tally.sending.next_report(report_at);
        }
    }

    fn report(&mut self, stage: Stage) -> Report {
        let report = self.tally.report(stage, self.edge.fan_outs.now(), |index| self.flight.is_unread(index));
        self.flight.transmit_until(self.edge.fan_outs.instant(self.tally.sending.send_until()));
        report
    }

    /// Tries until the report is stored or no longer matters. Gives for how many members the next hop has a request.
    ///
    /// The first try goes to the replica that has started the attempt, which then needs no event to have its room back.
    async fn report_end(&mut self, stage: Stage, mut owner: Option<Uuid>) -> usize {
        let (report, started) = (self.report(stage), Instant::now());
        // One that only says who was reached is soon made up for by a repeat. One about the next hop is not.
        let is_about_order = report.held_revision > 0 || !report.reached_late.is_empty();
        let patience = duration(if is_about_order { timing::TIMER_F } else { timing::ATTEMPT });
        while ask(&self.edge, self.holder.or(owner.take()), &report).await.is_none() {
            if started.elapsed() > patience {
                tracing::warn!("a delivery report is lost, so members may be told twice");
                return report.held.len();
            }
            sleep(LOOK_AGAIN).await;
        }
        self.tally.forget_late(report.reached_late.len());
        report.held.len()
    }

    fn count_outcomes(&self) {
        for (outcome, answers) in [
            ("reached", &[Answer::Reached][..]),
            ("failed", &[Answer::Refused, Answer::Failed]),
            ("unanswered", &[Answer::None, Answer::Provisional]),
        ] {
            let requests = self.tally.sending.requests().iter();
            if let count @ 1.. = requests.filter(|(_, answer)| answers.contains(answer)).count() {
                self.edge.sent.add(count as u64, &[KeyValue::new("outcome", outcome)]);
            }
        }
    }

    /// Takes answers until `other` is done, or gives nothing if they are all in first.
    async fn collect_during<T>(&mut self, other: impl Future<Output = T>) -> Option<T> {
        let collecting = async {
            while let Some((index, progress)) = self.flight.next().await {
                self.tally.record(index, &progress, self.edge.fan_outs.now());
            }
        };
        tokio::select! {
            biased;
            () = collecting => None,
            output = other => Some(output),
        }
    }

    /// A slow client's answer still counts, up to Timer F. So does the news that the next hop is reading again.
    async fn listen_on(mut self, mut at_next_hop: usize, _room: OwnedSemaphorePermit) {
        while !self.tally.sending.is_complete() {
            let patience = if at_next_hop > 0 { duration(timing::RECHECK) } else { duration(timing::TIMER_F) };
            match timeout(patience, self.flight.next()).await {
                Ok(Some((index, progress))) => self.tally.record(index, &progress, self.edge.fan_outs.now()),
                Ok(None) => return,
                Err(_) if self.report(Stage::Late).held.len() == at_next_hop => continue,
                Err(_) => {}
            }
            self.collect_during(sleep(GATHER_FOR)).await;
            at_next_hop = self.report_end(Stage::Late, None).await;
        }
    }
}
