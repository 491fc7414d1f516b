//! `tocsin kms`: a lab's keys, in place of a key management server.

use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Subcommand, value_parser};
use tocsin_keys::Time;
use tocsin_keys::kms::{self, Keys};
use tocsin_keys::lab::Kms;
use zeroize::Zeroizing;

pub const DAY: u64 = 24 * 3600;

#[derive(Subcommand)]
pub enum Command {
    /// Make a KMS's master secrets. Whoever has them can read and forge everything
    Init {
        /// A new file, which only you can read
        file: PathBuf,
        /// The KMS's name
        #[arg(long, default_value = "kms.example.org")]
        uri: String,
        /// For how long each set of keys holds
        #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=3660))]
        period_days: u64,
    },
    /// Make the keys of a user or of the server
    Keys {
        /// The file that `tocsin kms init` has made
        kms: PathBuf,
        /// A user's MCPTT ID, or the service's security_identity
        identity: String,
        /// A new file, which only you can read
        file: PathBuf,
        /// For so many key periods, from the present one on. The one before is added
        #[arg(long, default_value_t = 12, value_parser = value_parser!(u64).range(1..=500))]
        periods: u64,
    },
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Init { file, uri, period_days } => {
            write_new(&file, Kms::generate(uri.trim(), period_days * DAY).to_xml().as_bytes())?;
            say!("{} has the secrets of {uri}.", file.display());
        }
        Command::Keys { kms, identity, file, periods } => {
            let kms = Kms::parse(&read(&kms)?).with_context(|| format!("cannot use {}", kms.display()))?;
            let present = present_period(&kms);
            write_new(
                &file,
                kms.document_for(identity.trim(), present.saturating_sub(1)..present + periods).as_bytes(),
            )?;
            let days = (kms.certificate().start_of(present + periods).0 - now().0) / DAY;
            say!("{} has the keys of {identity} for the next {days} days.", file.display());
        }
    }
    Ok(())
}

fn now() -> Time {
    Time::from_unix_micros(tocsin_runtime::unix_micros())
}

pub fn present_period(kms: &Kms) -> u64 {
    kms.certificate().period_at(now())
}

/// The keys in a KMS's responses.
pub fn read_keys(files: &[PathBuf]) -> Result<Keys> {
    let mut keys = Keys::default();
    for file in files {
        keys.add(&read(file)?).with_context(|| format!("cannot use the keys in {}", file.display()))?;
    }
    Ok(keys)
}

fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let mut content = Zeroizing::new(Vec::new());
    let reading =
        std::fs::File::open(path).and_then(|file| file.take(kms::MAX_BYTES as u64 + 1).read_to_end(&mut content));
    reading.map(|_| content).with_context(|| format!("cannot read {}", path.display()))
}

/// Only its owner can read it.
pub fn write_new(path: &Path, content: &[u8]) -> Result<()> {
    let file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(content)).with_context(|| format!("cannot write {}", path.display()))
}
