//! Starts attempts: with the commit of their batches if there is room, and otherwise when the scheduler says.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tocsin_bus::spare::SpareAlert;
use tocsin_bus::{Attempt, Bound, Deliver, DeliverToRadio, FanOut, HeardFrom, Lease, Recipient, Slot};
use tocsin_database::within_deadline;
use tocsin_delivery::model::NewBatch;
use tocsin_delivery::timing::{FIRST_LEASE, Micros, NETWORK_DELAY, POLL, duration};
use tocsin_delivery::{Claim, Destination, Priority, Reservation, Slots, Work};
use tocsin_mcptt::{GroupId, McpttId};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::Instrument;
use uuid::Uuid;

use super::Delivery;
use super::messages::{Purpose, Text};
use super::store::{Inserted, NewRow, Stored};
use crate::Controlling;
use crate::decision::AlertState;

/// When a core restarts, everyone registers at once. So users are gathered for this long, and looked up together.
const GATHER_FOR: Duration = Duration::from_millis(20);
/// Looking them up reads every batch that has failed, so the next look waits this many times as long as the last took.
const REST_FACTOR: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(2);

/// All that a replica needs to take a report on an attempt that another one started.
#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub group: GroupId,
    pub batch: Uuid,
    pub attempt: i32,
    pub size: usize,
    pub purpose: Purpose,
    #[serde(default)]
    pub alert: Option<Uuid>,
    #[serde(default)]
    pub is_radio: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partner: Option<String>,
    /// The replica that has started it, and its reservation there.
    #[serde(default)]
    pub owner: Option<(Uuid, u64)>,
}

impl Ticket {
    pub fn destination(&self) -> Destination {
        let not_partners = if self.is_radio { Destination::Radio } else { Destination::Own };
        self.partner.clone().map_or(not_partners, Destination::Partner)
    }

    /// How many members an attempt has reached, if it was a later retry.
    pub fn reached_by_retry(&self, report: &tocsin_delivery::Report) -> usize {
        if self.attempt > 2 { report.reached.len() } else { 0 }
    }
}

/// An attempt that has its lease.
pub struct Leased<'a> {
    pub work: &'a Work,
    /// All of the batch's.
    pub members: &'a [McpttId],
    pub claim: Claim,
    pub reservation: Reservation,
    pub source: Source,
}

/// Where an attempt's batch is.
#[derive(Clone, Copy)]
pub enum Source {
    Outbox {
        /// By this machine's clock, an instant before the lease began.
        asked_at: SystemTime,
        /// The version of the rosters at that instant, or later.
        rosters: i64,
    },
    /// In the memory of this holder.
    Spare(Uuid),
}

/// The room that a decision's batches have taken before their commit. Whatever is not used is given back.
pub struct Room {
    service: Arc<Controlling>,
    reservations: Vec<Option<Reservation>>,
    taken_at: SystemTime,
}

fn first_attempt(NewBatch { id, message, members, .. }: &NewBatch) -> Work {
    Work::new(*id, message.group.clone(), message.destination.clone(), members.len(), Priority::First)
}

impl Room {
    /// Puts the smallest rows first, so that a receipt, or a few radio users, do not wait behind a large group.
    pub fn take(service: &Arc<Controlling>, rows: &mut [NewRow]) -> Self {
        rows.sort_by_key(|row| row.batch.members.len());
        let (mut scheduler, now) = (service.delivery.scheduler.lock(), service.delivery.now());
        let reserve = |row: &mut NewRow| {
            let wants_room = !row.batch.message.is_recall;
            let reservation = wants_room.then(|| scheduler.reserve(&first_attempt(&row.batch), now)).flatten();
            row.batch.has_room = reservation.is_some();
            reservation
        };
        Self {
            service: service.clone(),
            reservations: rows.iter_mut().map(reserve).collect(),
            taken_at: SystemTime::now(),
        }
    }

    /// Sends the rows whose first attempts the commit has started, and schedules the others.
    pub async fn send(mut self, rows: Vec<NewRow>, inserted: Inserted) {
        let mut waiting = Vec::new();
        for (NewRow { batch, text }, reservation) in rows.iter().zip(&mut self.reservations) {
            let (work, has_started) = (first_attempt(batch), inserted.has_started.get(&batch.id));
            let Some(reservation) = reservation.take_if(|_| has_started == Some(&true)) else {
                waiting.extend(has_started.map(|_| work));
                continue;
            };
            let claim = Claim { attempt: 1, members: Slots::all(work.size), leased_until: inserted.at + FIRST_LEASE };
            let source = Source::Outbox { asked_at: self.taken_at, rosters: inserted.rosters };
            let leased = Leased { work: &work, members: &batch.members, claim, reservation, source };
            dispatch(&self.service, leased, serde_json::from_str(text)).await;
        }
        self.service.delivery.schedule(waiting);
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.reservations.drain(..).flatten().for_each(|reservation| self.service.delivery.release(reservation));
    }
}

/// The directory's poll reports trouble with the database, and each loop here simply goes round again.
pub async fn run(service: Arc<Controlling>) {
    let delivery = &service.delivery;
    let taking = async {
        loop {
            let _ = timeout(duration(POLL), delivery.may_have_work.notified()).await;
            let next = || delivery.scheduler.lock().next(delivery.now());
            while let Some((work, reservation)) = next() {
                service.process.spawn(look_at(service.clone(), work, reservation));
            }
        }
    };
    let polling = async {
        loop {
            let with_later_retries = delivery.scheduler.lock().wants_later_retries(delivery.now());
            delivery.schedule(within_deadline(delivery.outbox.due(with_later_retries)).await.unwrap_or_default());
            sleep(duration(POLL)).await;
        }
    };
    // A change may have given an unreached member a public identity.
    let following_the_directory = async {
        let mut versions = service.directory.versions();
        while versions.changed().await.is_ok() {
            let _ = within_deadline(delivery.outbox.end_every_backoff()).await;
        }
    };
    tokio::join!(taking, polling, following_the_directory);
}

async fn look_at(service: Arc<Controlling>, work: Work, reservation: Reservation) {
    let asked_at = SystemTime::now();
    match within_deadline(claim(&service.delivery, &work)).await {
        Ok(Some((Stored { reading, text, rosters, .. }, claim))) => {
            let source = Source::Outbox { asked_at, rosters };
            let leased = Leased { work: &work, members: &reading.batch.members, claim, reservation, source };
            dispatch(&service, leased, serde_json::from_str(&text)).await
        }
        Ok(None) => service.delivery.release(reservation),
        // Its room comes back late, which slows this down for as long as the trouble lasts.
        Err(error) => tracing::warn!(%error, group = %work.group, "cannot claim a batch; it will be tried again"),
    }
}

async fn claim(delivery: &Delivery, work: &Work) -> Result<Option<(Stored, Claim)>> {
    while let Some(stored) = delivery.outbox.read(work.batch, true).await? {
        let claimed = tocsin_delivery::claim(&stored.reading, work);
        if delivery.outbox.write(&stored, claimed.writes, None).await? {
            let push = |scheduler: &mut tocsin_delivery::Scheduler, now: Micros| {
                claimed.next.into_iter().for_each(|(work, wait)| scheduler.push_at(work, now + wait))
            };
            delivery.with_scheduler(push);
            return Ok(claimed.claim.map(|claim| (stored, claim)));
        }
    }
    Ok(None)
}

pub async fn dispatch(service: &Controlling, leased: Leased<'_>, mut text: serde_json::Result<Text>) {
    let span = tracing::info_span!("batch", members = leased.claim.members.len(), attempt = leased.claim.attempt);
    text.iter_mut().filter_map(|text| text.origin.take()).for_each(|origin| origin.adopt(&span));
    if let Err(error) = async { publish(service, &leased, text?).await }.instrument(span.clone()).await {
        let group = &leased.work.group;
        span.in_scope(|| tracing::warn!(%error, %group, "cannot hand a batch on; it will be retried"));
    }
}

/// Whether a message would withdraw an alert that its originator has raised again since, in the spare stream. It is held
/// back until that alert is stored, and replaces it.
pub fn is_overtaken(service: &Controlling, group: &GroupId, purpose: &Purpose) -> bool {
    let Purpose::Alert(AlertState { originator, stands: false, .. }) = purpose else { return false };
    let (spare, is_own) = (service.bus.spare(), |it: &SpareAlert| it.group == *group && it.originator == *originator);
    spare.is_usable() && spare.contents().entries.values().any(|entry| is_own(&entry.alert))
}

async fn publish(service: &Controlling, leased: &Leased<'_>, text: Text) -> Result<()> {
    if is_overtaken(service, &leased.work.group, &text.purpose) {
        service.delivery.release(leased.reservation);
        return Ok(());
    }
    let (Work { batch, group, .. }, destination) = (leased.work.clone(), text.destination());
    let (not_after, rosters, holder) = match leased.source {
        Source::Outbox { asked_at, rosters } => (asked_at + duration(FIRST_LEASE - NETWORK_DELAY), Some(rosters), None),
        // The edge cannot read this holder's clock, so it has to ask for its time.
        Source::Spare(holder) => (SystemTime::UNIX_EPOCH, None, Some(holder)),
    };
    let (replica, Reservation(reservation)) = (holder.unwrap_or(service.delivery.replica), leased.reservation);
    let ticket = Ticket {
        group: group.clone(),
        batch,
        attempt: leased.claim.attempt,
        size: leased.members.len(),
        purpose: text.purpose,
        alert: text.alert,
        is_radio: destination == Destination::Radio,
        partner: if let Destination::Partner(domain) = &destination { Some(domain.clone()) } else { None },
        owner: Some((replica, reservation)),
    };
    let mut attempt = Attempt::new(serde_json::value::to_raw_value(&ticket)?, text.template, not_after);
    (attempt.told, attempt.lease) = (text.told, Some(Lease::new(replica, reservation, leased.claim.leased_until)));
    (attempt.rosters, attempt.holder) = (rosters, holder);
    let member = |slot: Slot| Some((slot, leased.members.get(usize::from(slot))?.clone()));
    let members: Vec<(Slot, McpttId)> = leased.claim.members.iter().filter_map(member).collect();
    match destination {
        Destination::Own => service.bus.publish(&Deliver { attempt, members }).await?,
        Destination::Radio => service.bus.publish(&DeliverToRadio { attempt, batch, group, members }).await?,
        // A partner's participating function is addressed directly (TS 24.379 6.3.3.1.11).
        Destination::Partner(domain) => {
            let directory = within_deadline(service.directory.last_view()).await?;
            let partner = directory.partner(&domain).context("the partner is no longer in the directory")?;
            let protection = directory.partner_protection(partner, &attempt.template.from);
            let recipients = members.into_iter().map(|(slot, user)| {
                let mut recipient = Recipient::function(&partner.participating, partner.next_hop.as_deref());
                (recipient.slot, recipient.user) = (slot, user);
                recipient.protected(protection.clone())
            });
            service.bus.publish(&FanOut { attempt, recipients: recipients.collect() }).await?
        }
    }
    Ok(())
}

pub async fn on_bound(service: Arc<Controlling>, Bound { user }: Bound) {
    on_heard_from(service, HeardFrom(vec![user])).await
}

/// A sign of life ends a member's wait for the next retry.
pub async fn on_heard_from(service: Arc<Controlling>, HeardFrom(users): HeardFrom) {
    service.spare.hear_from(&users);
    let delivery = &service.delivery;
    let is_first = {
        let mut gathered = delivery.heard_from.lock();
        let was_empty = gathered.is_empty();
        gathered.extend(users);
        was_empty
    };
    if is_first {
        let mut next_look_at = delivery.next_look_at.lock().await;
        sleep_until((Instant::now() + GATHER_FOR).max(*next_look_at)).await;
        let (users, began) = (std::mem::take(&mut *delivery.heard_from.lock()), Instant::now());
        delivery.schedule(within_deadline(delivery.outbox.owed_to(&users)).await.unwrap_or_default());
        *next_look_at = Instant::now() + (began.elapsed() * REST_FACTOR).min(LONGEST_REST);
    }
}
