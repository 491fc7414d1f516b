//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser};
use tocsin_runtime::{Settings, settings};

use crate::serve::Role;
use crate::{client, database, demo, dev, kms, serve};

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
    /// Bring the database's schema up to date, and seal its secrets
    Migrate {
        /// Wait for so long for a PostgreSQL that is still starting
        #[arg(long, env = "TOCSIN_MIGRATE_WAIT_SECONDS", value_name = "SECONDS", default_value_t = 0)]
        wait: u64,
        #[command(flatten)]
        settings: Settings,
    },
    /// Find out whether PostgreSQL, NATS and the services are ready
    Check {
        /// The services that have to be. By default, all
        #[arg(value_name = "ROLE")]
        roles: Vec<Role>,
        /// Wait for so long for those that are not
        #[arg(long, value_name = "SECONDS", default_value_t = 3)]
        wait: u16,
        #[command(flatten)]
        settings: Settings,
    },
    /// Manage users, groups, aliases, areas, partners and service settings
    #[command(subcommand)]
    Directory(database::DirectoryCommand),
    /// Run every service on loopback, with its own PostgreSQL and NATS
    Dev(dev::Options),
    /// Run every service and a simulated crew, and show who is told what
    Demo(demo::Options),
    /// Act as an MCPTT client
    Client(client::Options),
    /// Make the keys of a lab's key management server
    #[command(subcommand)]
    Kms(kms::Command),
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
        Command::Migrate { wait, settings } => database::migrate(&settings, Duration::from_secs(wait)).await,
        Command::Check { roles, wait, settings } => {
            crate::check::run(&roles, Duration::from_secs(wait.into()), &settings).await
        }
        Command::Directory(command) => database::directory(command).await,
        Command::Dev(options) => dev::run(options).await,
        Command::Demo(options) => demo::run(options).await,
        Command::Bench(options) => tocsin_bench::run(options),
        Command::Kms(command) => kms::run(command),
        Command::Bridge(command) => tocsin_bridge::run(command).await,
        Command::Client(options) => client::run(options).await,
    }
}

/// Parses twice if there is a settings file, because its name is itself a setting.
fn parse() -> Result<Command> {
    let command = || settings::ignoring_empty_variables(with_own_help(Command::command()));
    let mut matches = command().get_matches();
    let innermost =
        std::iter::successors(Some(&matches), |matches| matches.subcommand().map(|(_, inner)| inner)).last();
    if let Some(file) = innermost.and_then(|matches| matches.try_get_one::<PathBuf>("config").ok()?.cloned()) {
        matches = settings::with_file(command(), &file)?.get_matches();
    }
    Ok(Command::from_arg_matches(&matches)?)
}

/// Every command accepts every setting, so that one environment or file serves them all. Its help shows those that it uses.
fn with_own_help(command: clap::Command) -> clap::Command {
    let of_database = |id: &str| ["config", "database_url", "sealing_keys"].contains(&id);
    // The local stack has its own servers, and one replica of each service.
    let of_dev = |id: &str| !["database_url", "media_drain_seconds"].contains(&id) && !id.starts_with("nats_");
    let of_demo = |id: &str| {
        of_dev(id) && !["sip_core", "participating_psi", "controlling_psi"].contains(&id) && !id.starts_with("kms_")
    };
    command
        .mut_subcommand("migrate", |it| showing(it, &of_database))
        .mut_subcommand("check", |it| {
            showing(it, &|id| ["config", "database_url"].contains(&id) || id.starts_with("nats_"))
        })
        .mut_subcommand("directory", |it| showing(it, &of_database))
        .mut_subcommand("dev", |it| showing(it, &of_dev))
        .mut_subcommand("demo", |it| showing(it, &of_demo))
}

fn showing(command: clap::Command, is_used: &dyn Fn(&str) -> bool) -> clap::Command {
    let is_unused = |arg: &clap::Arg| arg.get_help_heading() == Some("Settings") && !is_used(arg.get_id().as_str());
    command
        .mut_args(|arg| if is_unused(&arg) { arg.hide(true) } else { arg })
        .mut_subcommands(|it| showing(it, is_used))
}
