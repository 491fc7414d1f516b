//! The command line.

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser};
use tocsin_runtime::{Settings, settings};

use crate::serve::Role;
use crate::{client, database, demo, dev, serve};

/// An MCPTT emergency server
#[derive(Parser)]
#[command(name = "tocsin", version)]
enum Command {
    /// Run services
    Serve {
        /// The services to run in this process
        #[arg(required = true, value_name = "ROLE")]
        roles: Vec<Role>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Bring the database's schema up to date
    Migrate(Settings),
    /// Manage users, groups, aliases, areas, partners and service settings
    #[command(subcommand)]
    Directory(database::DirectoryCommand),
    /// Run every service on loopback, with its own PostgreSQL and NATS
    Dev(dev::Options),
    /// Run every service and a simulated crew, and show who is told what
    Demo(demo::Options),
    /// Act as an MCPTT client
    Client(client::Options),
    /// Join a group's calls to a radio gateway
    #[command(subcommand)]
    Bridge(tocsin_bridge::Command),
    /// Measure a local stack, or a deployment, over SIP
    Bench(tocsin_bench::Options),
}

/// Runs the command that the process was started with.
pub async fn run() -> Result<()> {
    match parse()? {
        Command::Serve { roles, settings } => serve::run(&roles, &settings).await,
        Command::Migrate(settings) => database::migrate(&settings).await,
        Command::Directory(command) => database::directory(command).await,
        Command::Dev(options) => dev::run(options).await,
        Command::Demo(options) => demo::run(options).await,
        Command::Bench(options) => tocsin_bench::run(options),
        Command::Bridge(command) => tocsin_bridge::run(command).await,
        Command::Client(options) => client::run(options).await,
    }
}

/// Parses twice if there is a settings file, because its name is itself a setting.
fn parse() -> Result<Command> {
    let command = || settings::ignoring_empty_variables(Command::command());
    let mut matches = command().get_matches();
    let innermost =
        std::iter::successors(Some(&matches), |matches| matches.subcommand().map(|(_, inner)| inner)).last();
    if let Some(file) = innermost.and_then(|matches| matches.try_get_one::<PathBuf>("config").ok()?.cloned()) {
        matches = settings::with_file(command(), &file)?.get_matches();
    }
    Ok(Command::from_arg_matches(&matches)?)
}
