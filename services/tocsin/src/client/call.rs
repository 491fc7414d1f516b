//! `tocsin client call`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use tocsin_client::{Callee, Speech};
use tocsin_mcptt::{McpttId, Urgency, Uri};
use tocsin_speech::{Encoder, wav};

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
    /// Take the floor, send this WAV or AMR-WB file, and leave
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
        let read = |file: &Path| {
            let content = fs::read(file)?;
            anyhow::Ok(match wav::is_wav(&content) {
                true => Encoder::new(0).encode(&wav::read(&content)?),
                false => Speech::from_file(&content).map_err(|error| anyhow!("it is no WAV file, and {error}"))?,
            })
        };
        self.send.as_ref().map(|file| read(file).with_context(|| format!("cannot send {}", file.display()))).transpose()
    }

    pub fn stays(&self) -> bool {
        self.stay || self.send.is_none()
    }
}
