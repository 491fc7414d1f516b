//! `tocsin client call`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::{Args, ValueEnum};
use tocsin_client::{CallOptions, Callee, Speech};
use tocsin_mcptt::{AnswerMode, GroupId, McpttId, Position, Urgency, Uri};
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
    /// Call one user privately
    #[arg(long, group = "callee", value_name = "USER")]
    private: Option<String>,
    /// Ring these users, and talk to the first who answers
    #[arg(long, group = "callee", value_delimiter = ',', value_name = "USER,...")]
    first_to_answer: Vec<String>,
    /// Hear a user, whose device does not show it
    #[arg(long, group = "callee", value_name = "USER")]
    listen_to: Option<String>,
    /// How the callee of a private call answers [default: as they have set]
    #[arg(long, requires = "private", value_enum)]
    answer: Option<Answer>,
    /// Let both talk at once in a private call
    #[arg(long, requires = "private")]
    no_floor_control: bool,
    /// Let only the other user hear the speech, and not the server. It needs --keys
    #[arg(long, conflicts_with_all = ["group", "users", "criteria", "first_to_answer"])]
    end_to_end: bool,
    /// Let nobody else in the group talk
    #[arg(long, requires = "group", conflicts_with = "adhoc")]
    broadcast: bool,
    /// Show who joins and leaves
    #[arg(long)]
    pub roster: bool,
    /// The group is that of an adhoc alert [default: if its name starts with adhoc-]
    #[arg(long, requires = "group")]
    adhoc: bool,
    /// Make it an emergency call
    #[arg(long)]
    emergency: bool,
    /// Raise an alert with it
    #[arg(long, requires = "emergency")]
    alert: bool,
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

#[derive(Clone, Copy, ValueEnum)]
enum Answer {
    /// By itself, unless it is set to ring
    Auto,
    /// By ringing
    Manual,
    /// By itself, whatever is set
    Forced,
}

pub fn read_speech(file: &Path) -> Result<Speech> {
    let read = || {
        let content = fs::read(file)?;
        anyhow::Ok(match wav::is_wav(&content) {
            true => Encoder::new(0).encode(&wav::read(&content)?),
            false => Speech::from_file(&content).map_err(|error| anyhow!("it is no WAV file, and {error}"))?,
        })
    };
    read().with_context(|| format!("cannot send {}", file.display()))
}

impl Options {
    pub fn callee(&self, identity: impl Fn(&str) -> Result<Uri>) -> Result<Callee> {
        let user = |name: &String| identity(name.trim()).map(McpttId::from);
        let users = |names: &[String]| names.iter().map(user).collect::<Result<Vec<_>>>();
        Ok(match (self.group.as_deref().map(&identity).transpose()?.map(GroupId::from), self) {
            (Some(group), _) if self.broadcast => Callee::Broadcast(group),
            (Some(group), _) if self.adhoc || group.looks_adhoc() => Callee::AlertGroup(group),
            (Some(group), _) => Callee::Group(group),
            (_, Self { criteria: Some(criteria), .. }) => Callee::Criteria(criteria.clone()),
            (_, Self { private: Some(name), .. }) => Callee::Private(user(name)?),
            (_, Self { listen_to: Some(name), .. }) => Callee::ListenTo(user(name)?),
            _ if self.users.is_empty() => Callee::FirstToAnswer(users(&self.first_to_answer)?),
            _ => Callee::Users(users(&self.users)?),
        })
    }

    pub fn choices(&self, at: Option<Position>) -> CallOptions {
        let mut choices = CallOptions::default();
        choices.urgency = match (self.emergency, self.imminent_peril) {
            (true, _) => Urgency::Emergency,
            (_, true) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        choices.answer_mode = self.answer.map(|answer| match answer {
            Answer::Auto => AnswerMode::Auto,
            Answer::Manual => AnswerMode::Manual,
            Answer::Forced => AnswerMode::ForcedAuto,
        });
        (choices.position, choices.alerts, choices.without_floor_control) = (at, self.alert, self.no_floor_control);
        choices.end_to_end = self.end_to_end;
        choices
    }

    pub fn speech(&self) -> Result<Option<Speech>> {
        self.send.as_deref().map(read_speech).transpose()
    }

    pub fn stays(&self) -> bool {
        self.stay || self.send.is_none()
    }
}
