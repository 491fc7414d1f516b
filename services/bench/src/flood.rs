//! A group has its alerts while location reports come faster than the services can take them.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;

use crate::alerts::Wire;
use crate::cast::{Cast, SERIAL};
use crate::crowd::Crowd;
use crate::samples::Samples;
use crate::sender::{Sender, serial};
use crate::stack::Stack;

/// Enough unanswered reports to keep every service busy, and too few for any to be refused.
const WINDOW: usize = 2048;
const BURST: usize = 128;

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Users who report
    #[arg(long, default_value_t = 100_000)]
    users: usize,
    /// Members of the group, beside the originator
    #[arg(long, default_value_t = 100)]
    members: usize,
    /// How many times the capacity the flood is
    #[arg(long, default_value_t = 3.0)]
    times: f64,
    /// For how long. Finding the capacity takes half as long
    #[arg(long, default_value_t = 20)]
    seconds: u64,
    #[arg(long, default_value = "tcp")]
    transport: Wire,
}

pub async fn run(data: Option<PathBuf>, Options { users, members, times, seconds, transport }: Options) -> Result<()> {
    ensure!(users > 0 && members > 0 && seconds > 0, "--users, --members and --seconds must exceed 0");
    let cast = Cast { domain: "example.org".into(), sizes: vec![members], bystanders: users };
    let crowd = Crowd::listen(([127, 0, 0, 1], 0).into(), &cast)?;
    let roles = ["edge", "participating", "controlling", "determination"];
    let stack = Stack::start(data, &roles, &cast.local_directory(), &transport.uri(crowd.udp.local_addr()?)).await?;
    // A core sends everything down one connection.
    let sender = Sender::connect(&crowd, stack.edge, transport.into())?;
    let reports = (0..users).map(|user| cast.report(user, sender.via()?)).collect::<Result<Vec<_>>>()?;
    let (length, answered) =
        (Duration::from_secs(seconds), || crowd.accepted.load(Relaxed) + crowd.refused.load(Relaxed));

    eprintln!("Finding the capacity");
    let mut capacity = 0.0;
    // The first time, the services have yet to look the users up.
    for _ in 0..2 {
        let before = answered();
        capacity = report(&sender, &reports, length / 2, |_| answered() - before + WINDOW)?.1;
    }
    eprintln!("Flooding for {seconds} s");
    let (flood, alerts) = std::thread::scope(|threads| {
        let alerts = threads.spawn(|| sender.take_turns(&cast, 0, Instant::now() + length, Duration::from_millis(20)));
        (report(&sender, &reports, length, |time| (time.as_secs_f64() * times * capacity) as usize), alerts.join())
    });
    let (sent, accepted) = flood?;
    say!("Capacity:  {capacity:.0} reports a second");
    say!("The flood: {sent:.0} a second, {:.1} times that, of which {accepted:.0} were accepted", sent / capacity);
    say!(
        "An alert or a cancellation to the last of {members} members: {}",
        Samples(alerts.expect("it does not panic")?)
    );
    say!("Peak memory: {}", stack.peak_memory());
    Ok(())
}

/// Sends as many as are `due` by each moment. Gives how many it has sent, and had accepted, in a second.
fn report(
    sender: &Sender,
    reports: &[String],
    length: Duration,
    due: impl Fn(Duration) -> usize,
) -> Result<(f64, f64)> {
    let (started, before, mut sent, mut next) =
        (Instant::now(), sender.crowd.accepted.load(Relaxed), 0, reports.iter().cycle());
    while started.elapsed() < length {
        let count = due(started.elapsed()).saturating_sub(sent).min(BURST);
        sender.send(&next.by_ref().take(count).map(|report| report.replace(SERIAL, &serial())).collect::<Vec<_>>())?;
        sent += count;
        if count < BURST {
            sleep(Duration::from_millis(1));
        }
    }
    let each_second = |count: usize| count as f64 / started.elapsed().as_secs_f64();
    Ok((each_second(sent), each_second(sender.crowd.accepted.load(Relaxed) - before)))
}
