//! The loads of a very bad day, each beside a small group whose alerts must not suffer from it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use serde_json::{Value, json};
use tocsin_mcptt::{GroupId, Info, Location, info, location};
use tocsin_sip::{Part, Transport};

use crate::alerts::Wire;
use crate::cast::{self, Cast, SERIAL};
use crate::crowd::Crowd;
use crate::onlookers::Onlookers;
use crate::samples::Samples;
use crate::sender::{Sender, serial};
use crate::stack::Stack;

const SMALL_GROUP: usize = 100;
/// Between the small group's alerts.
const PAUSE: Duration = Duration::from_millis(50);
/// A count that stands still for this long will not be reached.
const STUCK_AFTER: Duration = Duration::from_secs(45);
const SILENT_IN_A_GROUP: usize = 1000;
/// The small group is number 0. Number 1 is as large as the storm's, and shows the rate of one alert at a time.
const CALM_GROUP: usize = 1;
const CALM_FOR: Duration = Duration::from_secs(2);
/// The number in the bystanders' names, and that of their first group.
const BYSTANDERS: usize = 2;

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    load: Load,
    /// How many members it has [default: 1,000; 1,000,000; 100,000]
    #[arg(long)]
    members: Option<usize>,
    /// Of each service
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=8))]
    replicas: u8,
    /// For how long the silent members' retries settle, and then for how long they are measured
    #[arg(long, default_value_t = 40)]
    seconds: u64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Load {
    /// Every member of a group alerts at once, and then they all cancel
    Storm,
    /// One adhoc alert matches everybody, and a second is cancelled half way
    Huge,
    /// The members of standing alerts never answer
    Silent,
}

struct Run {
    cast: Cast,
    crowd: Arc<Crowd>,
    stack: Stack,
    sender: Sender,
    members: usize,
}

pub async fn run(data: Option<PathBuf>, Options { load, members, replicas, seconds }: Options) -> Result<()> {
    let members = members.unwrap_or([1000, 1_000_000, 100_000][load as usize]);
    ensure!(members > 1, "--members must exceed 1");
    let sizes = vec![SMALL_GROUP, if load == Load::Storm { members - 1 } else { 0 }];
    let cast = Cast { domain: "example.org".into(), sizes, bystanders: members };
    let onlookers = match load {
        Load::Storm => Onlookers::new(members, members),
        Load::Huge => Onlookers::new(members, 2),
        Load::Silent => Onlookers::silent(),
    };
    let crowd = Crowd::with_onlookers(([127, 0, 0, 1], 0).into(), &cast, onlookers)?;
    let roles = &["edge", "participating", "controlling", "determination"][..if load == Load::Huge { 4 } else { 3 }];
    let core = Wire::Tcp.uri(crowd.udp.local_addr()?);
    let stack = Stack::start(data, &roles.repeat(replicas.into()), &directory(&cast, load), &core).await?;
    let run = Run { sender: Sender::connect(&crowd, stack.edge, Transport::Tcp)?, cast, crowd, stack, members };
    run.small_groups_alerts(|| true)?;
    match load {
        Load::Storm => {
            let calm = run.calm_rate()?;
            run.beside_the_small_group(|| run.storm(calm))?
        }
        Load::Huge => run.beside_the_small_group(|| run.huge())?,
        Load::Silent => run.silent(Duration::from_secs(seconds)).await?,
    }
    say!("Peak memory: {}", run.stack.peak_memory());
    let out_of_order = run.crowd.onlookers.out_of_order.load(Relaxed);
    ensure!(out_of_order == 0, "{out_of_order} alerts came after their cancellation");
    Ok(())
}

/// The bystanders are in groups of their own, or else have a role.
fn directory(cast: &Cast, load: Load) -> Value {
    let mut directory = cast.local_directory();
    if load == Load::Huge {
        let others = cast.sizes.iter().map(|size| size + 1).sum();
        for (number, user) in directory["users"].as_array_mut().into_iter().flatten().skip(others).enumerate() {
            let allow = ["activate-adhoc-group-emergency-alert", "cancel-adhoc-group-emergency-alert"];
            (user["role"], user["allow"]) = ("crew".into(), allow[..if number < 2 { 2 } else { 0 }].into());
        }
        return directory;
    }
    let everyone = Vec::from_iter((0..cast.bystanders).map(|member| cast.user(BYSTANDERS, member)));
    let size = if load == Load::Storm { cast.bystanders } else { SILENT_IN_A_GROUP };
    let groups = (BYSTANDERS..).zip(everyone.chunks(size)).map(|(group, members): (usize, _)| {
        json!({"id": cast.group(group), "members": members, "affiliated": members, "allow": ["emergency-alert"]})
    });
    directory["groups"].as_array_mut().into_iter().for_each(|all| all.extend(groups.clone()));
    directory
}

/// Waits until a count has got so far, and gives how long that took from `since`.
fn wait_for(what: &str, count: &AtomicUsize, wanted: usize, since: Instant) -> Result<Duration> {
    let mut last = (count.load(Relaxed), Instant::now());
    while last.0 < wanted {
        std::thread::sleep(Duration::from_millis(2));
        match count.load(Relaxed) {
            now if now > last.0 => last = (now, Instant::now()),
            now => ensure!(last.1.elapsed() < STUCK_AFTER, "{what} have stopped at {now} of {wanted}"),
        }
    }
    Ok(since.elapsed())
}

impl Run {
    /// Until `is_over`, and at least one alert and its cancellation.
    fn small_groups_alerts(&self, is_over: impl Fn() -> bool) -> Result<Samples> {
        let (sender, mut times) = (Sender::connect(&self.crowd, self.stack.edge, Transport::Tcp)?, Vec::new());
        while times.is_empty() || !is_over() {
            times.extend(sender.take_turns(&self.cast, 0, Instant::now(), PAUSE)?);
        }
        Ok(Samples(times))
    }

    fn beside_the_small_group(&self, load: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|threads| {
            let small = threads.spawn(|| self.small_groups_alerts(|| is_over.load(Relaxed)));
            let outcome = load();
            is_over.store(true, Relaxed);
            say!(
                "A group of {SMALL_GROUP} meanwhile, to its last member: {}",
                small.join().expect("it does not panic")?
            );
            outcome
        })
    }

    /// Sends these members' requests all at once, and waits until each has its 200. Gives when they were sent.
    fn all_send(&self, what: &str, requests: impl Iterator<Item = (usize, Info)>) -> Result<Instant> {
        let write = |(member, info): (usize, Info)| {
            let mut parts = vec![Part::new(info::CONTENT_TYPE, info.to_xml())];
            if info.alert_ind == Some(true) {
                parts.push(Part::new(
                    location::CONTENT_TYPE,
                    Location::emergency_report(cast::location(member)?).to_xml(),
                ));
            }
            Ok(self.cast.message(BYSTANDERS, member, &parts, self.sender.via()?)?.replace(SERIAL, &serial()))
        };
        let requests = requests.map(write).collect::<Result<Vec<_>>>()?;
        let (wanted, sent) = (self.crowd.accepted.load(Relaxed) + requests.len(), Instant::now());
        self.sender.send(&requests)?;
        while self.crowd.accepted.load(Relaxed) < wanted {
            let refused = self.crowd.refused.load(Relaxed);
            ensure!(refused == 0 && sent.elapsed() < STUCK_AFTER, "{what}: a request got no 200");
            std::thread::sleep(Duration::from_millis(1));
        }
        say!("{what}: {} answered 200 within {:.2?}", requests.len(), sent.elapsed());
        Ok(sent)
    }

    fn show_rate(&self, count: &AtomicUsize, wanted: usize, more: usize, since: Instant) -> Result<f64> {
        let took = wait_for("the notifications", count, wanted, since)?;
        let rate = more as f64 / took.as_secs_f64();
        say!("  {more} notifications in {took:.1?}, {rate:.0} a second");
        Ok(rate)
    }

    fn calm_rate(&self) -> Result<f64> {
        let sender = Sender::connect(&self.crowd, self.stack.edge, Transport::Tcp)?;
        let times = sender.take_turns(&self.cast, CALM_GROUP, Instant::now() + CALM_FOR, Duration::ZERO)?;
        let rate = (times.len() * (self.members - 1)) as f64 / times.iter().sum::<Duration>().as_secs_f64();
        say!("One alert at a time: {rate:.0} notifications a second");
        Ok(rate)
    }

    fn storm(&self, calm_rate: f64) -> Result<()> {
        let (onlookers, group) = (&self.crowd.onlookers, self.cast.group(BYSTANDERS).parse::<GroupId>()?);
        let all = self.members * (self.members - 1);
        for (what, stands, count) in
            [("Alerts", true, &onlookers.alerted), ("Cancellations", false, &onlookers.told_of_end)]
        {
            let request = |member| (member, Info::new().request_uri(&group).alert_ind(stands));
            let rate = self.show_rate(count, all, all, self.all_send(what, (0..self.members).map(request))?)?;
            say!("  {:.2} times the rate of one alert at a time", rate / calm_rate);
        }
        Ok(())
    }

    fn huge(&self) -> Result<()> {
        let (onlookers, others) = (&self.crowd.onlookers, self.members - 1);
        let alert = |member| [(member, Info::new().adhoc_alert_ind(true).criteria("crew"))].into_iter();
        let sent = self.all_send("An alert that is cancelled half way", alert(0))?;
        wait_for("the alert's notifications", &onlookers.alerted, others / 2, sent)?;
        let group: GroupId = onlookers.adhoc_group.get().context("no receipt has come")?.parse()?;
        let cancellation = Info::new().request_uri(&group).adhoc_alert_ind(false);
        let sent = self.all_send("Its cancellation", [(0, cancellation)].into_iter())?;
        self.show_rate(&onlookers.told_of_end, others, others, sent)?;
        let before = onlookers.alerted.load(Relaxed);
        self.show_rate(&onlookers.alerted, before + others, others, self.all_send("An alert that stands", alert(1))?)?;
        Ok(())
    }

    /// Says what all processes use while this one does nothing, and gives their sum.
    async fn cores_during(&self, length: Duration) -> Result<f64> {
        let (before, seconds) = (self.stack.usage().await?, length.as_secs().max(1));
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        let usage = self.stack.usage().await?;
        say!("Each second took {}", usage.each_since(&before, seconds as usize));
        Ok((usage.total() - before.total()) / 1000.0 / seconds as f64)
    }

    async fn silent(&self, length: Duration) -> Result<()> {
        let idle = self.cores_during(length / 2).await?;
        let groups = (BYSTANDERS..).zip((0..self.members).step_by(SILENT_IN_A_GROUP));
        let alert = |(group, first): (usize, usize)| {
            Ok((first, Info::new().request_uri(&self.cast.group(group).parse::<GroupId>()?).alert_ind(true)))
        };
        let sent = self.all_send("Alerts", groups.map(alert).collect::<Result<Vec<_>>>()?.into_iter())?;
        let notifications = &self.crowd.onlookers.notifications;
        self.show_rate(notifications, self.members, self.members, sent)?;
        tokio::time::sleep(length).await;
        let sent_before = notifications.load(Relaxed);
        let cores = self.cores_during(length).await?;
        say!("Retries a second: {}", (notifications.load(Relaxed) - sent_before) / length.as_secs().max(1) as usize);
        say!("That is {cores:.3} cores, of which {idle:.3} are used when idle too");
        let until = Instant::now() + length / 4;
        say!(
            "A group of {SMALL_GROUP} meanwhile, to its last member: {}",
            self.small_groups_alerts(|| Instant::now() > until)?
        );
        Ok(())
    }
}
