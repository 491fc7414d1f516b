//! `tocsin migrate` and `tocsin directory`.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use clap::{Subcommand, ValueEnum};
use tocsin_database::connect_once;
use tocsin_directory::{self as directory, Change, DirectoryFile};
use tocsin_runtime::Settings;

/// Fewer users than this take no time worth reporting.
const REPORT_FROM: usize = 10_000;

#[derive(Subcommand)]
pub enum DirectoryCommand {
    /// Add or update entries, all or nothing
    Import {
        /// JSON, GeoJSON, users in CSV, the XML documents of TS 24.484 and TS 24.481, or folders of these
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// The encoding of files that are not Unicode, such as windows-1252
        #[arg(long, value_name = "NAME")]
        encoding: Option<String>,
        /// Check everything, and change nothing
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        settings: Settings,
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
        /// The ID of a user, a group or an alias, the domain of a partner, or area:NAME
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
        /// Check everything, and change nothing
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        settings: Settings,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// Everything, with the keys for XML encryption
    Json,
    /// The users
    Csv,
}

pub async fn migrate(settings: &Settings) -> Result<()> {
    let version = tocsin_database::migrate(&mut connect_once(settings).await?).await?;
    say!("The database is at schema version {version}.");
    Ok(())
}

pub async fn directory(command: DirectoryCommand) -> Result<()> {
    match command {
        DirectoryCommand::Import { files, encoding, dry_run, settings } => {
            let importing = async {
                let files = DirectoryFile::read_all(&files, encoding.as_deref())?;
                let progress = |done, all| {
                    if all >= REPORT_FROM {
                        eprintln!("{done} of {all} users");
                    }
                };
                directory::import_with(
                    &mut connect_once(&settings).await?,
                    &files,
                    &Change::by_command(dry_run),
                    progress,
                )
                .await
            };
            let imported = importing.await.map_err(|error| anyhow!("{error}. Nothing was imported."))?;
            match (dry_run, imported.users) {
                (false, _) => say!("Imported {imported}."),
                (true, 0) => say!("Would import {imported}."),
                (true, _) => say!(
                    "Would import {imported}. New users: {}. Changed users: {}.",
                    imported.new_users,
                    imported.changed_users
                ),
            }
        }
        DirectoryCommand::Remove { ids, dry_run, settings } => {
            let removed =
                directory::remove(&mut connect_once(&settings).await?, &ids, &Change::by_command(dry_run)).await;
            let removed = removed.map_err(|error| anyhow!("{error}. Nothing was removed."))?;
            say!("{} {removed}.", if dry_run { "Would remove" } else { "Removed" });
        }
        DirectoryCommand::Export { file, format, settings } => export(file, format, &settings).await?,
    }
    Ok(())
}

async fn export(file: Option<PathBuf>, format: Option<Format>, settings: &Settings) -> Result<()> {
    let is_named_csv = file.as_ref().and_then(|path| path.extension()).is_some_and(|it| it.eq_ignore_ascii_case("csv"));
    // In memory first, so that a failure leaves no half of a file.
    let (mut connection, mut text) = (connect_once(settings).await?, Vec::new());
    match format.map_or(is_named_csv, |format| format == Format::Csv) {
        true => directory::export_csv(&mut connection, &mut text).await?,
        false => directory::export_json(&mut connection, &mut text).await?,
    }
    let Some(path) = file else { return Ok(std::io::stdout().write_all(&text)?) };
    let file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(&path);
    file.and_then(|mut file| file.write_all(&text)).with_context(|| format!("cannot write {}", path.display()))
}
