//! A large directory follows one staff export after another, while a group has its alerts.

use std::fmt::Write;
use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;

use crate::alerts::Wire;
use crate::cast::Cast;
use crate::crowd::Crowd;
use crate::samples::Samples;
use crate::sender::Sender;
use crate::stack::Stack;

const GROUP_SIZE: usize = 50;
const WATCHED_MEMBERS: usize = 100;
const PAUSE: Duration = Duration::from_millis(20);
/// The services read a change within a second, which is part of what it costs.
const AFTERMATH: Duration = Duration::from_secs(1);

const MAPPING: &str = r#"
[users]
id = "sip:{Staff no}@example.org"
name = "{First name} {Surname}"
public_identity = "sip:{Staff no}@ims.example.org"
[groups]
id = "sip:{Code}@example.org"
name = "{Title}"
[roles]
"*" = ["activate-emergency-alert", "emergency-group-call", "cancel-own-emergency-alert"]
"#;
/// The JSON file has the group that is alerted, and its members.
const SYNC: [&str; 7] = ["directory", "sync", "--mapping", "mapping.toml", "directory.json", "groups.csv", "staff.csv"];

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Rows of the staff export. Each user is in one group of 50
    #[arg(long, default_value_t = 100_000)]
    users: usize,
    /// In each export: a quarter each of joiners, leavers, new roles and moves to another group
    #[arg(long, default_value_t = 100)]
    changes: usize,
    /// Exports that follow the first
    #[arg(long, default_value_t = 5)]
    exports: usize,
}

pub async fn run(data: Option<PathBuf>, options: Options) -> Result<()> {
    let (each, groups) = (options.changes / 4, options.users.div_ceil(GROUP_SIZE));
    ensure!(each > 0 && options.exports > 0, "--changes must be at least 4, and --exports at least 1");
    ensure!(groups > 1 && options.changes * options.exports <= options.users / 2, "that needs more --users");
    let cast = Cast { domain: "example.org".into(), sizes: vec![WATCHED_MEMBERS], bystanders: 0 };
    let crowd = Crowd::listen(([127, 0, 0, 1], 0).into(), &cast)?;
    let (roles, core) = (["edge", "participating", "controlling", "determination"], crowd.udp.local_addr()?);
    let stack = Stack::start(data, &roles, &cast.local_directory(), &Wire::Tcp.uri(core)).await?;
    let sender = Sender::connect(&crowd, stack.edge, Wire::Tcp.into())?;

    fs::write(stack.path.join("mapping.toml"), MAPPING)?;
    let titles = String::from_iter((0..groups).map(|group| format!("g{group},Station {group}\n")));
    fs::write(stack.path.join("groups.csv"), format!("Code,Title\n{titles}"))?;
    fs::write(stack.path.join("staff.csv"), export(options.users, groups, 0)?)?;
    let commands = &stack.commands;
    let (_, took) = commands.run(&SYNC)?;
    say!("The first sync, of {} users in {groups} groups: {:.1} s", options.users, took.as_secs_f64());
    tokio::time::sleep(AFTERMATH * 3).await;

    let (mut syncs, mut quiet, mut busy) = (Vec::new(), Vec::new(), Vec::new());
    for number in 1..=options.exports {
        fs::write(stack.path.join("staff.csv"), export(options.users, groups, number * each)?)?;
        quiet.extend(sender.take_turns(&cast, 0, Instant::now() + AFTERMATH * 2, PAUSE)?);
        let (said, took) = std::thread::scope(|threads| {
            let syncing = threads.spawn(|| commands.run(&SYNC));
            while !syncing.is_finished() {
                busy.extend(sender.take_turns(&cast, 0, Instant::now(), PAUSE)?);
            }
            syncing.join().expect("it does not panic")
        })?;
        busy.extend(sender.take_turns(&cast, 0, Instant::now() + AFTERMATH, PAUSE)?);
        let expected = format!("Users: {each} added, {each} changed, {each} removed.");
        ensure!(said.contains(&expected), "the sync has not said {expected:?}");
        syncs.push(took);
    }
    say!("A sync with {} changes: {}", each * 4, Samples(syncs));
    say!("An alert or a cancellation to the last of {WATCHED_MEMBERS} members");
    say!("  between the syncs: {}", Samples(quiet));
    say!("  during them:       {}", Samples(busy));
    Ok(())
}

/// The staff once there have been so many changes of each kind.
fn export(users: usize, groups: usize, changes: usize) -> Result<String> {
    let mut sheet = String::from("Staff no;First name;Surname;Role;Organisation;Talk groups;Start date\n");
    for number in changes..users + changes {
        // The leavers are the first rows. These count down from the middle and from the end, so nobody changes twice.
        let is_promoted = (users / 2 - changes..users / 2).contains(&number);
        let has_moved = (users - changes..users).contains(&number);
        let role = if is_promoted { "Crew leader" } else { "Firefighter" };
        let group = (number / GROUP_SIZE + usize::from(has_moved)) % groups;
        writeln!(sheet, "{};Åse;Berg {number};{role};Fire and Rescue;Station {group};2020-01-01", 100_000 + number)?;
    }
    Ok(sheet)
}
