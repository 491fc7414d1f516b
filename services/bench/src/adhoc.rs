//! People move among standing adhoc alerts, whose originators move too. Meanwhile, larger alerts come and go.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde_json::json;
use tocsin_mcptt::{GroupId, Info, Location, Position, info, location};
use tocsin_sip::{Incoming, Part, Response};
use tokio::sync::mpsc::Receiver;
use tokio::task::JoinSet;

use crate::rig::{self, Core, Rig};
use crate::samples::Samples;
use crate::stack::wait_until;

const USERS_PER_SQUARE_KILOMETRE: f64 = 2.5;
const RADIUS: f64 = 3000.0;
/// The default distance trigger, so every report is one that a client would send.
const STEP: f64 = 100.0;
/// The default margin before leaving.
const MARGIN: f64 = 50.0;
const METRES_PER_DEGREE: f64 = 111_200.0;

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Users, all of them located
    #[arg(long, default_value_t = 100_000)]
    users: usize,
    /// Standing alerts, each for whoever is within 3 km of its originator
    #[arg(long, default_value_t = 1000)]
    alerts: usize,
    /// Location reports a second
    #[arg(long, default_value_t = 5000)]
    rate: u32,
    /// For how long
    #[arg(long, default_value_t = 30)]
    seconds: u32,
    /// How many users each of the new alerts matches
    #[arg(long, default_value_t = 1000)]
    matching: usize,
}

/// What the clients have done and seen. The standing alerts' originators are the first users, and the new
/// alerts' originator is the last.
#[derive(Default)]
struct Observed {
    positions: Vec<Position>,
    /// When each user's last report was due, once measuring has begun.
    reported: Vec<Option<Instant>>,
    /// For each originator, who shows their alert.
    alerted: HashMap<usize, HashSet<usize>>,
    /// The latest new alert's group, and when its latest notification came.
    new_alert: (Option<GroupId>, Option<Instant>),
    report_to_notification: Samples,
    report_to_answer: Samples,
}

type Shared = Arc<Mutex<Observed>>;

pub async fn run(data: Option<PathBuf>, options: Options) -> Result<()> {
    let Options { users, alerts, rate, seconds, matching } = options;
    ensure!(
        users > alerts + matching && rate > 0,
        "--users must exceed --alerts and --matching together, and --rate 0"
    );
    let entry = |number: usize| {
        let role = if (alerts..alerts + matching).contains(&number) { "medic" } else { "crew" };
        let allow = ["activate-adhoc-group-emergency-alert", "cancel-adhoc-group-emergency-alert"];
        json!({"id": rig::user(number), "public_identity": rig::user(number), "role": role, "allow": allow})
    };
    let directory = json!({"service": {"domain": "example.org"}, "users": (0..users).map(entry).collect::<Vec<_>>()});
    let (rig, requests) =
        Rig::start(data, &["edge", "participating", "controlling", "determination"], &directory).await?;
    drop(directory);

    let (mut random, side) = (fastrand::Rng::with_seed(1), 1000.0 * (users as f64 / USERS_PER_SQUARE_KILOMETRE).sqrt());
    let corner = Position::from_degrees(48.0, 8.0).context("the corner")?;
    let positions: Vec<Position> =
        (0..users).map(|_| moved(corner, side * random.f64(), side * random.f64())).collect();
    let observed = Arc::new(Mutex::new(Observed {
        positions: positions.clone(),
        reported: vec![None; users],
        ..Observed::default()
    }));
    let mut clients = JoinSet::new();
    clients.spawn(answer_all(requests, observed.clone(), users - 1));

    eprintln!("Locating {users} users, and raising {alerts} alerts");
    let core = &rig.core;
    let locating = stream::iter(0..users).map(|user| report(core, user, positions[user])).buffer_unordered(256);
    locating.try_collect::<()>().await?;
    let near = format!("near:{RADIUS}");
    stream::iter(0..alerts)
        .map(|user| raise(core, user, &near, positions[user]))
        .buffer_unordered(4)
        .try_collect::<()>()
        .await?;
    settle(&observed, alerts).await.context("the standing alerts did not reach exactly their members")?;

    let at_rest = raise_new_alerts(core, &observed, Options { seconds: 10, ..options }, side).await?;
    eprintln!("Reporting for {seconds} s");
    let (before, started) = (rig.stack.usage().await?, Instant::now());
    let (moving, new_alerts) =
        tokio::join!(keep_moving(core, &observed, options, random), raise_new_alerts(core, &observed, options, side));
    let cost = rig.stack.usage().await?.each_since(&before, rate as usize * seconds as usize);
    let ((answered, elapsed), sent) = (moving, rate as usize * seconds as usize);
    let settled = settle(&observed, alerts).await;
    let observed = observed.lock();
    say!(
        "Reports answered 200:       {answered} of {sent}, {:.0} a second",
        answered as f64 / (elapsed - started).as_secs_f64()
    );
    say!("Report to its 200:          {}", observed.report_to_answer);
    say!("Report to its notification: {}", observed.report_to_notification);
    say!("New alert to the last of {matching} users");
    say!("  while nobody reports:     {at_rest}");
    say!("  among the reports:        {}", new_alerts?);
    say!("Each report took:           {cost}");
    say!("Peak memory:                {}", rig.stack.peak_memory());
    ensure!(answered == sent, "{} reports were refused or lost", sent - answered);
    settled.context("in the end, the alerts that clients show are not those that they are near")
}

fn moved(from: Position, north: f64, east: f64) -> Position {
    let longitude = from.longitude() + east / METRES_PER_DEGREE / from.latitude().to_radians().cos();
    Position::from_degrees(from.latitude() + north / METRES_PER_DEGREE, longitude).unwrap_or(from)
}

async fn report(core: &Core, user: usize, position: Position) -> Result<()> {
    core.message(user, &[Part::new(location::CONTENT_TYPE, Location::report(position, None).to_xml())]).await.map(drop)
}

async fn raise(core: &Core, user: usize, criteria: &str, position: Position) -> Result<()> {
    let info = Part::new(info::CONTENT_TYPE, Info::new().adhoc_alert_ind(true).criteria(criteria).to_xml());
    core.message(user, &[info, Part::new(location::CONTENT_TYPE, Location::emergency_report(position).to_xml())])
        .await
        .map(drop)
}

/// Sends reports on schedule, however slow the answers, and times each from when it was due. Gives how many got a
/// 200, and when the last was answered.
async fn keep_moving(core: &Core, observed: &Shared, options: Options, mut random: fastrand::Rng) -> (usize, Instant) {
    let mut order: Vec<usize> = (0..options.users).collect();
    random.shuffle(&mut order);
    let (started, mut reports, mut answered) = (Instant::now(), JoinSet::new(), 0);
    for (number, user) in (0..options.rate * options.seconds).zip(order.into_iter().cycle()) {
        let due = started + Duration::from_secs(number.into()) / options.rate;
        tokio::time::sleep_until(due.into()).await;
        let (north, east) = (random.f64() * std::f64::consts::TAU).sin_cos();
        let mut seen = observed.lock();
        let position = moved(seen.positions[user], STEP * north, STEP * east);
        (seen.positions[user], seen.reported[user]) = (position, Some(due));
        let (core, observed) = (core.clone(), observed.clone());
        reports.spawn(async move {
            report(&core, user, position).await.map(|()| observed.lock().report_to_answer.0.push(due.elapsed())).is_ok()
        });
        answered +=
            std::iter::from_fn(|| reports.try_join_next()).filter(|outcome| matches!(outcome, Ok(true))).count();
    }
    (answered + reports.join_all().await.into_iter().filter(|is_ok| *is_ok).count(), Instant::now())
}

/// Every two seconds, an alert for the medics anywhere on the map, and its cancellation.
async fn raise_new_alerts(core: &Core, observed: &Shared, options: Options, side: f64) -> Result<Samples> {
    let (originator, started, mut samples) = (options.users - 1, Instant::now(), Samples::default());
    let showing =
        |count: usize| async move || observed.lock().alerted.get(&originator).map_or(0, HashSet::len) == count;
    for second in (1..options.seconds).step_by(2) {
        tokio::time::sleep_until((started + Duration::from_secs(second.into())).into()).await;
        let (position, raised) = (observed.lock().positions[originator], Instant::now());
        raise(core, originator, &format!("role:medic and near:{:.0}", 2.0 * side), position).await?;
        wait_until(showing(options.matching)).await.context("a new alert did not reach everyone")?;
        let (group, last) = std::mem::take(&mut observed.lock().new_alert);
        samples.0.extend(last.map(|last| last - raised));
        tokio::time::sleep(Duration::from_millis(700)).await;
        let cancellation = Info::new().request_uri(&group.context("nobody was alerted")?).adhoc_alert_ind(false);
        core.message(originator, &[Part::new(info::CONTENT_TYPE, cancellation.to_xml())]).await?;
        wait_until(showing(0)).await.context("a cancellation did not reach everyone")?;
    }
    Ok(samples)
}

async fn answer_all(mut requests: Receiver<Incoming>, observed: Shared, new_originator: usize) {
    while let Some(Incoming { request, responder }) = requests.recv().await {
        let now = Instant::now();
        responder.respond(&Response::new(200));
        let value = |name| rig::value(&request.body, name);
        let [user, originator] =
            ["mcptt-request-uri", "mcptt-calling-user-id"].map(|name| value(name).and_then(rig::number));
        let (Some(user), Some(originator), Some(stands)) = (user, originator, value("adhoc-alert-ind")) else {
            continue;
        };
        let stands = stands == "true";
        let mut observed = observed.lock();
        let alerted = observed.alerted.entry(originator).or_default();
        let is_news = if stands { alerted.insert(user) } else { alerted.remove(&user) };
        if originator != new_originator {
            // Either the member or the originator has moved.
            let cause = observed.reported[user].max(observed.reported[originator]).filter(|_| is_news);
            observed.report_to_notification.0.extend(cause.map(|due| now.saturating_duration_since(due)));
        } else if stands {
            let group = observed.new_alert.0.take().or_else(|| value("mcptt-calling-group-id")?.parse().ok());
            observed.new_alert = (group, Some(now));
        }
    }
}

/// Waits until everyone inside each alert's circle shows it, and nobody beyond its margin does.
async fn settle(observed: &Shared, alerts: usize) -> Result<()> {
    let positions = observed.lock().positions.clone();
    // On the clients' thread, this would hold up the notifications that are still being timed.
    let mut unsettled = tokio::task::spawn_blocking(move || circles(&positions, alerts)).await?;
    wait_until(async || {
        let mut observed = observed.lock();
        unsettled.retain(|(originator, must, may)| {
            let alerted = observed.alerted.entry(*originator).or_default();
            !(must.is_subset(alerted) && alerted.is_subset(may))
        });
        unsettled.is_empty()
    })
    .await
}

/// Each originator, with those who must show their alert and those who may.
fn circles(positions: &[Position], alerts: usize) -> Vec<(usize, HashSet<usize>, HashSet<usize>)> {
    let mut by_latitude: Vec<(usize, Position)> = positions.iter().copied().enumerate().collect();
    by_latitude.sort_by(|(_, one), (_, other)| one.latitude().total_cmp(&other.latitude()));
    let around = |originator: usize, metres: f64| -> HashSet<usize> {
        let (centre, reach) = (positions[originator], 2.0 * metres / METRES_PER_DEGREE);
        let band =
            [-reach, reach].map(|edge| by_latitude.partition_point(|(_, it)| it.latitude() < centre.latitude() + edge));
        let is_within =
            |it: &Position| (it.longitude() - centre.longitude()).abs() < 2.0 * reach && it.metres_to(centre) <= metres;
        by_latitude[band[0]..band[1]]
            .iter()
            .filter(|(user, it)| *user != originator && is_within(it))
            .map(|(user, _)| *user)
            .collect()
    };
    (0..alerts)
        .map(|originator| (originator, around(originator, RADIUS), around(originator, RADIUS + MARGIN)))
        .collect()
}
