//! `tocsin migrate` and `tocsin directory`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand, ValueEnum};
use tocsin_database::{connect_once, connect_within};
use tocsin_directory::{self as directory, Change, DirectoryFile, Mapping, Mode, ReadOptions, RemovalError};
use tocsin_mcptt::protection::sealing;
use tocsin_runtime::Settings;

use crate::kms::write_new;

/// Fewer users than this take no time worth reporting.
const REPORT_FROM: usize = 10_000;

pub const UNSEALED: &str =
    "keys and webhook secrets are stored and sent in the clear, because TOCSIN_SEALING_KEYS has no key for that";

#[derive(Subcommand)]
pub enum DirectoryCommand {
    /// Add or update entries, all or nothing
    Import(Files),
    /// Import, and remove the users, groups, memberships or areas that the files leave out, for each of those kinds that they hold
    Sync {
        /// Go ahead even if more than a fifth of the users or of the groups would be removed
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        files: Files,
    },
    /// Write the directory in a form that import takes back
    Export {
        /// A new file, which only you can read [default: standard output]
        file: Option<PathBuf>,
        /// [default: csv if the file's name ends so, else json]
        #[arg(long)]
        format: Option<Format>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Remove entries, all or nothing
    Remove {
        /// The ID of a user, a group or an alias, the domain of a partner, area:NAME or webhook:ID
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
        /// Check everything, and change nothing
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        settings: Settings,
    },
}

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Files {
    /// Sheets in CSV or xlsx, maps in GeoJSON or KML, JSON, the XML documents of TS 24.484 and TS 24.481, or folders of these
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// List every change, and make none
    #[arg(long)]
    dry_run: bool,
    /// A TOML file that says how your own headings, staff numbers and roles become users and groups
    #[arg(long, value_name = "FILE")]
    mapping: Option<PathBuf>,
    /// The encoding of files that are not Unicode, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The property that names the areas of a map. Repeat it for maps that differ [default: name]
    #[arg(long, value_name = "NAME")]
    name_property: Vec<String>,
    /// The width on each side of a line or a point that has no buffer property; 0 leaves them aside
    #[arg(long, value_name = "METRES")]
    buffer: Option<f64>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// Everything, with its keys and secrets
    Json,
    /// The users
    Csv,
}

pub async fn migrate(settings: &Settings, patience: Duration) -> Result<()> {
    settings.install_sealing_keys()?;
    let mut connection = connect_within(settings, patience, |cause| eprintln!("{cause}")).await?;
    let version = tocsin_database::migrate(&mut connection).await?;
    say!("The database is at schema version {version}.");
    match (directory::reseal(&mut connection).await.context("cannot seal the secrets")?, sealing::installed().current())
    {
        (count, Some(id)) => say!("Its secrets are sealed under the key {id}. Rows that have changed: {count}."),
        (_, None) => eprintln!("Warning: {UNSEALED}."),
    }
    Ok(())
}

pub async fn directory(command: DirectoryCommand) -> Result<()> {
    match command {
        DirectoryCommand::Import(files) => import(files, Mode::Import).await?,
        DirectoryCommand::Sync { force, files } => {
            import(files, if force { Mode::ForcedSync } else { Mode::Sync }).await?
        }
        DirectoryCommand::Remove { ids, dry_run, settings } => {
            settings.install_sealing_keys()?;
            let removed =
                directory::remove(&mut connect_once(&settings).await?, &ids, &Change::by_command(dry_run)).await;
            let removed = removed.map_err(|error| anyhow!("{error}. Nothing was removed."))?;
            say!("{} {removed}.", if dry_run { "Would remove" } else { "Removed" });
        }
        DirectoryCommand::Export { file, format, settings } => export(file, format, &settings).await?,
    }
    Ok(())
}

async fn import(given: Files, mode: Mode) -> Result<()> {
    let importing = async {
        given.settings.install_sealing_keys()?;
        let mut options = ReadOptions::default();
        if let Some(path) = &given.mapping {
            options.mapping = Mapping::read(path, given.encoding.as_deref())?;
        }
        (options.encoding, options.name_properties, options.buffer) =
            (given.encoding, given.name_property, given.buffer);
        let files = DirectoryFile::read_with(&given.files, &options)?;
        let progress = |done, all| {
            if all >= REPORT_FROM {
                eprintln!("{done} of {all} users");
            }
        };
        let (mut connection, change) = (connect_once(&given.settings).await?, Change::by_command(given.dry_run));
        directory::apply(&mut connection, &files, mode, &change, progress).await
    };
    let refused = |error: anyhow::Error| match error.downcast_ref() {
        Some(RemovalError::TooMany(_)) => {
            anyhow!("{error}. If the files are whole, pass --force. Nothing was changed.")
        }
        _ if mode == Mode::Import => anyhow!("{error}. Nothing was imported."),
        _ => anyhow!("{error}. Nothing was changed."),
    };
    let report = importing.await.map_err(refused)?;
    report.differences.iter().for_each(|difference| say!("{difference}"));
    report.notes.iter().for_each(|note| eprintln!("Note: {note}"));
    let (imported, counts) = (report.imported, report.counts());
    match (mode, given.dry_run, imported.users) {
        (Mode::Import, false, _) => say!("Imported {counts}."),
        (Mode::Import, true, 0) => say!("Would import {counts}."),
        (Mode::Import, true, _) => {
            say!("Would import {counts}. New users: {}. Changed users: {}.", imported.new_users, imported.changed_users)
        }
        (_, false, _) => say!("{}", report.summary()),
        (_, true, _) => say!("{} This was a dry run, and has changed nothing.", report.summary()),
    }
    report.too_many.map_or(Ok(()), |cause| Err(refused(RemovalError::TooMany(cause).into())))
}

async fn export(file: Option<PathBuf>, format: Option<Format>, settings: &Settings) -> Result<()> {
    settings.install_sealing_keys()?;
    let is_named_csv = file.as_ref().and_then(|path| path.extension()).is_some_and(|it| it.eq_ignore_ascii_case("csv"));
    // In memory first, so that a failure leaves no half of a file.
    let (mut connection, mut text) = (connect_once(settings).await?, Vec::new());
    match format.map_or(is_named_csv, |format| format == Format::Csv) {
        true => directory::export_csv(&mut connection, &mut text).await?,
        false => directory::export_json(&mut connection, &mut text).await?,
    }
    let Some(path) = file else { return Ok(std::io::stdout().write_all(&text)?) };
    write_new(&path, &text)
}
