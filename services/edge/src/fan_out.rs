//! One attempt to deliver a batch: a MESSAGE to each recipient, and reports to the controlling function.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use opentelemetry::KeyValue;
use tocsin_bus::{FanOut, Part, Recipient, Report, Stage, Template};
use tocsin_mcptt::PublicIdentity;
use tocsin_mcptt::xml::escape;
use tocsin_sip::{Batch, Flight, Target};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::Instrument;

use crate::tally::{State, Tally};
use crate::{Edge, convert};

/// How many large batches go out at once. Small ones do not queue, so a huge group cannot hold them up, and a
/// peer on UDP is not sent more than its buffer holds.
pub const BULK_LANE: usize = 2;
const SMALL_BATCH: usize = 64;
/// A large batch makes way when it is answered, or after this long.
const BULK_TURN: Duration = Duration::from_millis(10);

/// When an unfinished attempt reports, in milliseconds. That is just before each UDP retransmission, so that a
/// message which has been overtaken is not sent again.
const REPORTS: [u64; 5] = [100, 400, 1400, 2400, 3400];
/// Until then, an unread request counts as on its way to a client over the air, and not as held. A hold outlives its
/// edge, and so would keep the next word from every member who is merely slow.
const STALLED_AFTER: Duration = Duration::from_millis(REPORTS[2]);
/// An attempt ends in time for the next to start within five seconds, and after a next hop that still holds a
/// request has had to say so (RFC 4320 4.1).
const LENGTH: Duration = Duration::from_secs(4);
const LOOK_AGAIN: Duration = Duration::from_millis(200);
const REPORT_TIMEOUT: Duration = Duration::from_millis(900);
/// With less time left than this, an attempt asks before it sends. So clocks that disagree cost a round trip only.
const MARGIN: Duration = Duration::from_millis(600);
/// By how much an attempt's lease outlasts its permit.
const LEASE_BEYOND_PERMIT: Duration = Duration::from_millis(500);

pub async fn run(edge: Arc<Edge>, FanOut { attempt, mut recipients }: FanOut) {
    // Looking up a partner's next hop may take a while, which must not delay our own users.
    let lane = &edge.bulk_lanes[usize::from(recipients.first().is_some_and(|first| first.next_hop.is_some()))];
    let turn = if recipients.len() > SMALL_BATCH { lane.acquire().await.ok() } else { None };
    let mut tally = Tally::new(attempt.ticket.clone());
    let mut until = Instant::now() + attempt.time_left();
    if attempt.time_left() < MARGIN {
        let Some((wanted, renewed)) = renew(&edge, tally.report(Stage::Running, |_| false)).await else { return };
        recipients.retain(|recipient| wanted.contains(&recipient.slot));
        until = renewed;
    }
    let batch = address(&edge, attempt.template, &attempt.told, recipients, &mut tally);
    let started = Instant::now();
    let mut attempt = Attempt {
        flight: edge.endpoint.fan_out(batch, until).await,
        tally,
        until,
        has_waited: false,
        held_revision: 0,
        stored_holds: 0,
    };
    if turn.is_some() {
        attempt.collect_during(sleep(BULK_TURN)).await;
    }
    drop(turn);

    for after in REPORTS.map(Duration::from_millis) {
        if attempt.collect_during(sleep_until(started + after)).await.is_none() {
            break;
        }
        attempt.has_waited = after >= STALLED_AFTER;
        attempt.renew(&edge).await;
    }
    attempt.collect_during(sleep_until(started + LENGTH)).await;
    attempt.permit(Instant::now());
    for (outcome, state) in [
        ("reached", State::Reached),
        ("failed", State::Refused),
        ("failed", State::Failed),
        ("unanswered", State::Unanswered),
        ("unanswered", State::Held),
    ] {
        if let count @ 1.. = attempt.tally.count(state) {
            edge.sent.add(count as u64, &[KeyValue::new("outcome", outcome)]);
        }
    }
    let held = attempt.report(&edge, Stage::Over).await;
    if !attempt.tally.is_complete() {
        edge.process.spawn_loop(attempt.listen_on(edge.clone(), held).in_current_span());
    }
}

/// `told` have had it from an earlier attempt.
fn address(
    edge: &Edge,
    template: Template,
    told: &[PublicIdentity],
    recipients: Vec<Recipient>,
    tally: &mut Tally,
) -> Batch {
    let (mut targets, mut encrypted) = (Vec::with_capacity(recipients.len()), Vec::new());
    let (told, hole): (HashSet<_>, _) = (told.iter().collect(), template.hole.unwrap_or_default());
    for recipient in recipients {
        if !told.is_empty() && told.contains(&recipient.to) {
            tally.skip(&recipient);
            continue;
        }
        let Some((hop, uri)) = edge.way_to(&recipient) else { continue };
        let fill = if template.hole.is_some() { escape(recipient.user.as_str()).into_owned() } else { String::new() };
        if recipient.protection.is_some() {
            let mut parts = template.parts.clone();
            parts.iter_mut().take(1).for_each(|first| drop(first.content.splice(hole..hole, fill.bytes())));
            Part::encrypt_all(&mut parts, recipient.protection.as_deref());
            encrypted.push((targets.len(), convert::parts_from_bus(parts)));
        }
        targets.push(Target { to: recipient.to.as_str().to_owned(), uri, fill, hop });
        tally.expect(&recipient);
    }
    let (headers, parts) = (convert::headers_from_bus(template.headers), convert::parts_from_bus(template.parts));
    let mut batch = Batch::new(template.from.as_str(), headers, &parts, hole, targets);
    encrypted.iter().for_each(|(index, parts)| batch.set_body(*index, parts));
    batch
}

/// The members who are still wanted, and until when they may be sent to.
async fn renew(edge: &Edge, report: Report) -> Option<(Vec<tocsin_bus::Slot>, Instant)> {
    let asked = Instant::now();
    let renewal = edge.bus.request(&report, REPORT_TIMEOUT).await.ok()??;
    Some((renewal.wanted, asked + Duration::from_millis(renewal.milliseconds)))
}

struct Attempt {
    flight: Flight,
    tally: Tally,
    until: Instant,
    /// Whether it has lasted [`STALLED_AFTER`].
    has_waited: bool,
    held_revision: u16,
    stored_holds: usize,
}

impl Attempt {
    fn permit(&mut self, until: Instant) {
        self.until = until;
        self.flight.transmit_until(until);
    }

    fn tell(&mut self, stage: Stage) -> Report {
        let mut report = self.tally.report(stage, |index| self.has_waited && self.flight.is_unread(index));
        if self.held_revision > 0 || !report.held.is_empty() {
            self.held_revision = self.held_revision.saturating_add(1);
        }
        report.held_revision = self.held_revision;
        report
    }

    /// A new hold keeps the next word back only once it is stored, so its report is repeated while the lease lasts.
    async fn renew(&mut self, edge: &Edge) {
        loop {
            let (report, again) = (self.tell(Stage::Running), Instant::now() + LOOK_AGAIN);
            let holds = report.held.len();
            let Some(renewal) = self.collect_during(renew(edge, report)).await else { return };
            if let Some((wanted, until)) = renewal {
                self.tally.unwanted(&wanted).into_iter().for_each(|index| self.flight.silence(index));
                self.stored_holds = holds;
                return self.permit(until);
            }
            if holds <= self.stored_holds || again.max(Instant::now()) > self.until + LEASE_BEYOND_PERMIT {
                return;
            }
            if self.collect_during(sleep_until(again)).await.is_none() {
                return;
            }
        }
    }

    /// Tries for as long as the next hop might take to deliver a request. Gives for how many it holds one.
    async fn report(&mut self, edge: &Edge, stage: Stage) -> usize {
        let (report, started) = (self.tell(stage), Instant::now());
        // A report that only says who was reached is soon made up for by a repeat. One that ends a hold is not.
        let patience =
            if self.held_revision > 0 || !report.reached_late.is_empty() { tocsin_sip::TIMEOUT } else { LENGTH };
        while !matches!(edge.bus.request(&report, REPORT_TIMEOUT).await, Ok(Some(_))) {
            if started.elapsed() > patience {
                tracing::warn!("a delivery report is lost, so members may be told twice");
                return report.held.len();
            }
            sleep(Duration::from_millis(200)).await;
        }
        self.tally.reached_late.clear();
        report.held.len()
    }

    /// Takes answers until `other` is done, or gives nothing if they are all in first.
    async fn collect_during<T>(&mut self, other: impl Future<Output = T>) -> Option<T> {
        let collecting = async {
            while let Some((index, progress)) = self.flight.next().await {
                self.tally.record(index, &progress, Instant::now() > self.until);
            }
        };
        tokio::select! {
            biased;
            () = collecting => None,
            output = other => Some(output),
        }
    }

    /// A slow client's answer still counts, up to Timer F. So does the news that the next hop is reading again.
    async fn listen_on(mut self, edge: Arc<Edge>, mut held: usize) {
        while !self.tally.is_complete() {
            match timeout(if held > 0 { LOOK_AGAIN } else { tocsin_sip::TIMEOUT }, self.flight.next()).await {
                Ok(Some((index, progress))) => self.tally.record(index, &progress, true),
                Ok(None) => return,
                Err(_) if self.tell(Stage::Late).held.len() == held => continue,
                Err(_) => {}
            }
            self.collect_during(sleep(Duration::from_millis(20))).await;
            held = self.report(&edge, Stage::Late).await;
        }
    }
}
