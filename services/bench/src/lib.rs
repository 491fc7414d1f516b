//! `tocsin bench`: measures Tocsin from the outside.

#[macro_use]
extern crate tocsin_local;

mod adhoc;
mod alerts;
mod baseline;
mod calls;
mod cast;
mod console;
mod crowd;
mod disaster;
mod documents;
mod flood;
mod keys;
mod lists;
mod onlookers;
mod rig;
mod samples;
mod sender;
mod socket;
mod stack;
mod sync;
mod talking;
mod tokens;
mod uploads;
mod usage;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};

/// The command's arguments.
#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// Where the database and the logs go. Each run starts with an empty database
    #[arg(long, global = true, value_name = "FOLDER")]
    data: Option<PathBuf>,
    #[command(subcommand)]
    scenario: Scenario,
}

#[derive(Subcommand)]
enum Scenario {
    /// Groups have one alert after another
    Alerts(alerts::Options),
    /// A group has its alerts during a flood of location reports
    Flood(flood::Options),
    /// A whole group alerts at once, an alert matches a million users, or many members never answer
    Disaster(disaster::Options),
    /// People move among standing adhoc alerts
    Adhoc(adhoc::Options),
    /// People take turns to talk in many calls at once
    Calls(calls::Options),
    /// The API's lists are read from a large directory with a long past
    Lists(lists::Options),
    /// A dispatcher's console, in Chromium, has new alerts and clicks among many open incidents
    Console(console::Options),
    /// A large directory follows one staff export after another, while a group has its alerts
    Sync(sync::Options),
    /// Handsets hear that their configuration documents have changed
    Documents(documents::Options),
    /// Many clients log on and upload keys, while a group has its alerts
    Uploads(uploads::Options),
}

/// Runs a scenario, and prints its figures.
pub fn run(Options { data, scenario }: Options) -> Result<()> {
    let measuring = move || async move {
        match scenario {
            Scenario::Alerts(options) => alerts::run(data, options).await,
            Scenario::Flood(options) => flood::run(data, options).await,
            Scenario::Disaster(options) => disaster::run(data, options).await,
            Scenario::Adhoc(options) => adhoc::run(data, options).await,
            Scenario::Calls(options) => calls::run(data, options).await,
            Scenario::Lists(options) => lists::run(data, options).await,
            Scenario::Console(options) => console::run(data, options).await,
            Scenario::Documents(options) => documents::run(data, options).await,
            Scenario::Uploads(options) => uploads::run(data, options).await,
            Scenario::Sync(options) => sync::run(data, options).await,
        }
    };
    // A runtime of one thread, so that the load takes as little of the machine as it can.
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    std::thread::scope(|threads| threads.spawn(|| runtime()?.block_on(measuring())).join())
        .expect("the benchmark does not panic")
}
