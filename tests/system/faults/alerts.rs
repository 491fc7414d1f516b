//! Users who raise one alert after another, and people who move in and out of adhoc ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future::join_all;
use tocsin_mcptt::{Info, Location, Position, location};
use tocsin_sip::{Part, Request};
use tokio::time::sleep;

use super::clients::{Clients, DISPATCHERS};
use super::history::{Change, Event};
use crate::harness::*;

/// Clients report their position so often, as well as when they move.
const REPORTS_EVERY: Duration = Duration::from_secs(10);

fn dispatcher(alert: u32) -> String {
    format!("dispatcher{}", alert % DISPATCHERS)
}

impl Clients {
    pub async fn send(&self, request: &Request, random: &mut Rng) {
        let response = self.send_with_retries(request, random).await;
        if !response.is_success() {
            self.history.record(Event::Refused(format!("a request got {} {}", response.status, response.reason)));
        }
    }

    pub async fn say(&self, topic: &str, request: &Request, change: Change, members: &[String], random: &mut Rng) {
        self.history.record(Event::Asked { topic: topic.into() });
        self.send(request, random).await;
        let is_new_alert = change.stands && change.step.is_some();
        self.history.record(Event::Accepted { topic: topic.into(), change, members: members.into(), is_new_alert });
    }

    /// Even steps raise the originator's alert, and odd ones have a dispatcher cancel it.
    pub fn request_for(&self, step: u32, name: &str, originator: &str) -> Request {
        let (stands, alert) = (Change::at(step).stands, step / 2);
        self.latest.lock().insert(format!("{name}/{originator}"), alert);
        let info = Info::new().request_uri(&group(name)).alert_ind(stands);
        match stands {
            true => message(originator, &[info_part(&info), location_part(Position::from_codes(alert, 1).unwrap())]),
            false => message(&dispatcher(alert), &[info_part(&info.originated_by(id(originator)))]),
        }
    }

    /// Every few seconds all members of a group alert at once, and then all their alerts are cancelled at once.
    pub async fn alert_in_bursts(self: Arc<Self>, name: &str, everyone: Vec<String>, mut random: Rng) {
        for step in (0..).take_while(|step| !(Change::at(*step).stands && self.is_ending.load(Relaxed))) {
            let burst = everyone.iter().map(|originator| {
                let (clients, mut random) = (&self, random.fork());
                let others = Vec::from_iter(everyone.iter().filter(|it| *it != originator).cloned());
                async move {
                    let (topic, change) = (format!("{name}/{originator}"), Change::at(step));
                    clients
                        .say(&topic, &clients.request_for(step, name, originator), change, &others, &mut random)
                        .await;
                    clients.wait_until(|| clients.history.have_heard(&topic, &others, change)).await;
                }
            });
            join_all(burst).await;
            sleep(Duration::from_millis(random.u64(..6000))).await;
        }
    }

    /// Most changes stand until every member has heard them. The others are followed at once, or within five seconds.
    pub async fn alert_a_group(
        self: Arc<Self>,
        name: String,
        originator: String,
        members: Vec<String>,
        mut random: Rng,
    ) {
        let (topic, mut sent) = (format!("{name}/{originator}"), Vec::new());
        for step in 0.. {
            let change = Change::at(step);
            if change.stands && self.is_ending.load(Relaxed) {
                self.wait_until(|| step == 0 || self.history.have_heard(&topic, &members, Change::at(step - 1))).await;
                return;
            }
            let request = self.request_for(step, &name, &originator);
            self.say(&topic, &request, change, &members, &mut random).await;
            sent.drain(..sent.len().saturating_sub(3));
            sent.push(request);
            // A core that has missed an answer sends an earlier request again.
            if random.u8(..10) == 0 {
                self.send(&sent[random.usize(..sent.len())], &mut random).await;
            }
            let (since, waits) = (Instant::now(), [0, 0, 5, u64::MAX, u64::MAX, u64::MAX][random.usize(..6)]);
            self.wait_until(|| since.elapsed().as_secs() >= waits || self.history.have_heard(&topic, &members, change))
                .await;
            sleep(Duration::from_millis(random.u64(..if waits == 0 { 20 } else { 600 }))).await;
        }
    }

    /// Each walker is either beside the originator or 5 km away.
    pub async fn alert_those_near(
        self: Arc<Self>,
        site: u32,
        originator: String,
        walkers: Vec<String>,
        mut random: Rng,
    ) {
        let place = |is_near: bool| at(45.0 + f64::from(site) + if is_near { 0.0 } else { 0.045 }, 20.0);
        let report = |walker: &str, is_near: bool| {
            message(walker, &[Part::new(location::CONTENT_TYPE, Location::report(place(is_near), None).to_xml())])
        };
        let mut is_near: Vec<bool> = walkers.iter().map(|_| random.bool()).collect();
        for alert in (0..).take_while(|_| !self.is_ending.load(Relaxed)) {
            for (walker, is_near) in walkers.iter().zip(&is_near) {
                self.send(&report(walker, *is_near), &mut random).await;
            }
            // The receipt echoes the client ID, and names the group.
            let label = format!("{originator}/{alert}");
            let info = Info::new().adhoc_alert_ind(true).criteria("role:medic and near:1000").client_id(label.as_str());
            self.send(&message(&originator, &[info_part(&info), location_part(place(true))]), &mut random).await;
            if !self.wait_until(|| self.adhoc_groups.lock().contains_key(&label)).await {
                return self.history.record(Event::Refused(format!("{label} got no receipt")));
            }
            let group = self.adhoc_groups.lock()[&label].clone();
            let near = |is_near: &[bool]| {
                walkers.iter().zip(is_near).filter(|(_, it)| **it).map(|(it, _)| it.clone()).collect()
            };
            let (topic, mut change, mut members): (_, _, Vec<String>) =
                (group.to_string(), Change::at(0), near(&is_near));
            self.history.record(Event::Accepted {
                topic: topic.clone(),
                change,
                members: members.clone(),
                is_new_alert: true,
            });
            for moves_left in (0..random.u8(1..4)).rev() {
                // The last move races the cancellation.
                let (since, mut reported) = (Instant::now(), Instant::now());
                while !self.history.have_heard(&topic, &members, change) && since.elapsed() <= self.patience {
                    sleep(Duration::from_millis(20)).await;
                    if reported.elapsed() > REPORTS_EVERY {
                        reported = Instant::now();
                        for member in &members {
                            self.send(&report(member, change.stands), &mut random).await;
                        }
                    }
                }
                let mover = random.usize(..walkers.len());
                is_near[mover] ^= true;
                (change, members) = (Change::without_step(is_near[mover]), vec![walkers[mover].clone()]);
                self.say(&topic, &report(&members[0], change.stands), change, &members, &mut random).await;
                sleep(Duration::from_millis(random.u64(..if moves_left == 0 { 20 } else { 300 }))).await;
            }
            // Only those who have been told are owed the end.
            let showing = || {
                walkers.iter().filter(|it| self.history.have_heard(&topic, &[(*it).clone()], Change::at(0))).cloned()
            };
            let cancellation = message(&dispatcher(alert), &[info_part(&cancel_adhoc(&group))]);
            self.say(&topic, &cancellation, Change::at(1), &showing().collect::<Vec<_>>(), &mut random).await;
            self.wait_until(|| showing().next().is_none()).await;
        }
    }
}
