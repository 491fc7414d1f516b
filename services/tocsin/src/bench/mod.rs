//! `tocsin bench`: measures a local stack from the outside, over SIP on loopback.

mod adhoc;
mod rig;
mod samples;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};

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
    /// People move among standing adhoc alerts
    Adhoc(adhoc::Options),
}

pub async fn run(Options { data, scenario }: Options) -> Result<()> {
    let terminated = tocsin_runtime::termination()?;
    let measuring = match scenario {
        Scenario::Adhoc(options) => adhoc::run(data, options),
    };
    tokio::select! {
        outcome = measuring => outcome,
        () = terminated => anyhow::bail!("interrupted"),
    }
}
