//! `tocsin client call`, and the recording of what is heard.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use tocsin_client::{Call, Callee, Client, Speech};
use tocsin_mcptt::{McpttId, Urgency, Uri};

#[derive(Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("callee").required(true))]
pub struct Options {
    /// A group's ID, or a name within the domain. If the group is in a call, that is joined
    #[arg(group = "callee")]
    group: Option<String>,
    /// Call these users as an adhoc group
    #[arg(long, group = "callee", value_delimiter = ',', value_name = "USER,...")]
    users: Vec<String>,
    /// Call whoever meets these criteria as an adhoc group
    #[arg(long, group = "callee")]
    criteria: Option<String>,
    /// The group is that of an adhoc alert [default: if its name starts with adhoc-]
    #[arg(long, requires = "group")]
    adhoc: bool,
    /// Make it an emergency call
    #[arg(long)]
    emergency: bool,
    /// Make it an imminent peril call
    #[arg(long, conflicts_with = "emergency")]
    imminent_peril: bool,
    /// Take the floor, send this AMR-WB file, and leave
    #[arg(long, value_name = "FILE")]
    send: Option<PathBuf>,
    /// After --send, stay until the call ends
    #[arg(long, requires = "send")]
    stay: bool,
}

impl Options {
    pub fn callee(&self, identity: impl Fn(&str) -> Result<Uri>) -> Result<Callee> {
        Ok(match (self.group.as_deref().map(&identity).transpose()?, &self.criteria) {
            (Some(group), _) if super::is_adhoc(self.adhoc, group.user()) => Callee::AlertGroup(group.into()),
            (Some(group), _) => Callee::Group(group.into()),
            (_, Some(criteria)) => Callee::Criteria(criteria.clone()),
            _ => Callee::Users(
                self.users.iter().map(|user| identity(user.trim()).map(McpttId::from)).collect::<Result<_>>()?,
            ),
        })
    }

    pub fn urgency(&self) -> Urgency {
        match (self.emergency, self.imminent_peril) {
            (true, _) => Urgency::Emergency,
            (_, true) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        }
    }

    pub fn speech(&self) -> Result<Option<Speech>> {
        let read = |file: &Path| anyhow::Ok(Speech::from_file(&fs::read(file)?)?);
        self.send.as_ref().map(|file| read(file).with_context(|| format!("cannot send {}", file.display()))).transpose()
    }

    pub fn stays(&self) -> bool {
        self.stay || self.send.is_none()
    }
}

/// Writes what is heard in any call to one AMR-WB file.
pub struct Recorder {
    file: Option<File>,
    calls: Vec<Call>,
}

impl Recorder {
    /// An earlier recording is never overwritten, unless it holds no speech.
    pub fn create(path: Option<&Path>) -> Result<Self> {
        let create = |path: &Path| {
            let is_empty = fs::read(path).is_ok_and(|content| content == Speech::MAGIC);
            let mut file = if is_empty { File::create(path) } else { File::create_new(path) }?;
            file.write_all(Speech::MAGIC).map(|()| file)
        };
        let file = path.map(|path| create(path).with_context(|| format!("cannot record to {}", path.display())));
        Ok(Self { file: file.transpose()?, calls: Vec::new() })
    }

    pub fn catch_up(&mut self, client: &Client) -> Result<()> {
        // Those that have ended since the last time still hold their last speech.
        for call in std::mem::replace(&mut self.calls, client.calls()).iter().chain(&self.calls) {
            let heard = call.take_heard().to_frames();
            self.file.iter_mut().try_for_each(|file| file.write_all(&heard)).context("cannot write the recording")?;
        }
        Ok(())
    }
}
