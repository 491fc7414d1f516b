//! `tocsin client`.

mod call;
mod listen;
mod power_on;
mod recorder;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand, ValueEnum};
use tocsin_client::{Cancellation, Client, Config, Event};
use tocsin_mcptt::{Position, PublicIdentity, Uri};
use tocsin_runtime::settings::socket_address;
use tocsin_runtime::termination;
use tokio::sync::mpsc::Receiver;
use tokio::time::timeout;

use self::recorder::Recorder;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Options {
    /// The MCPTT ID, or a name within the domain
    #[arg(long, global = true, env = "TOCSIN_CLIENT_USER")]
    user: Option<String>,
    /// The public user identity [default: the MCPTT ID]
    #[arg(long, global = true, env = "TOCSIN_CLIENT_IDENTITY", value_name = "URI")]
    identity: Option<PublicIdentity>,
    /// The domain of bare names and of the server [default: the user's, else example.org]
    #[arg(long, global = true, env = "TOCSIN_CLIENT_DOMAIN")]
    domain: Option<String>,
    /// The password for a SIP core's challenges
    #[arg(long, global = true, env = "TOCSIN_CLIENT_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// An access token, unless the directory binds the user
    #[arg(long, global = true, env = "TOCSIN_CLIENT_TOKEN", hide_env_values = true)]
    token: Option<String>,
    #[command(flatten)]
    power_on: power_on::Options,
    /// The groups to affiliate to, separated by commas [default: as the directory says]
    #[arg(long, global = true, value_name = "GROUPS", value_delimiter = ',')]
    affiliate: Option<Vec<String>>,
    /// A SIP core, or the edge of a lab, which must trust this host
    #[arg(
        long,
        global = true,
        env = "TOCSIN_CLIENT_SERVER",
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:5060"
    )]
    server: String,
    /// The participating function [default: sip:participating@DOMAIN]
    #[arg(long, global = true, env = "TOCSIN_PARTICIPATING_PSI", value_name = "URI")]
    participating_psi: Option<PublicIdentity>,
    #[arg(long, global = true, value_enum, default_value_t = Transport::Tcp)]
    transport: Transport,
    /// Where the user is, in degrees
    #[arg(long, global = true, value_name = "LAT,LON", allow_hyphen_values = true)]
    at: Option<Position>,
    /// Write the speech that is heard in calls to a new file: WAV if its name ends in .wav, and otherwise AMR-WB
    #[arg(long, global = true, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Offer AMR-WB bandwidth-efficient instead of octet-aligned
    #[arg(long, global = true)]
    bandwidth_efficient: bool,
    /// A file with the user's keys from a KMS. The client then protects its XML and its floor control
    #[arg(long, global = true, env = "TOCSIN_CLIENT_KEYS", value_name = "FILES", value_delimiter = ',')]
    keys: Vec<PathBuf>,
    /// The server's identity at that KMS [default: as the service's document says, or the participating function]
    #[arg(long, global = true, env = "TOCSIN_CLIENT_SECURITY_IDENTITY", value_name = "URI")]
    security_identity: Option<String>,
    /// Leave floor control in the clear, for a group that has protect_floor_control turned off
    #[arg(long, global = true)]
    clear_floor_control: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    Tcp,
    Udp,
}

#[derive(Subcommand)]
enum Action {
    /// Show alerts and join calls as they come, until Ctrl-C. Each LAT,LON that is typed moves the user
    Listen(listen::Options),
    /// Raise an emergency alert on a group, or an adhoc one for whoever meets some criteria
    Alert {
        /// The group's ID, or a name within the domain. With --criteria, the adhoc group whose criteria are to change
        #[arg(required_unless_present = "criteria")]
        group: Option<String>,
        /// Whom an adhoc alert is for, such as "role:medic and near:3000, role:dispatcher"
        #[arg(long)]
        criteria: Option<String>,
    },
    /// Cancel an emergency alert
    Cancel {
        /// The group's ID, or a name within the domain
        group: String,
        /// Whose alert [default: the user's own]
        #[arg(long, value_name = "USER")]
        of: Option<String>,
        /// End the group's emergency too
        #[arg(long)]
        end_emergency: bool,
        /// It is an adhoc alert [default: if the group's name starts with adhoc-]
        #[arg(long, conflicts_with = "end_emergency")]
        adhoc: bool,
    },
    /// Make or join a call, until it ends or Ctrl-C
    Call(call::Options),
    /// Have the client of a user who is down ask for the floor of their emergency call
    FloorRequest {
        /// Whose client
        #[arg(value_name = "USER")]
        of: String,
        /// The call's group [default: it is a private call]
        #[arg(long)]
        group: Option<String>,
    },
    /// Report a position
    Move {
        /// In degrees
        #[arg(value_name = "LAT,LON", allow_hyphen_values = true)]
        to: Position,
    },
}

impl Options {
    fn domain(&self) -> String {
        let of_user = self.user.as_ref().and_then(|user| user.rsplit_once('@')).map(|(_, domain)| domain);
        self.domain.as_deref().or(of_user).unwrap_or("example.org").to_owned()
    }

    /// Takes `sip:crew@example.org`, `crew@example.org` or `crew`.
    fn identity<T: From<Uri>>(&self, name: &str) -> Result<T> {
        let uri = match (name.contains(':'), name.contains('@')) {
            (true, _) => name.to_owned(),
            (_, true) => format!("sip:{name}"),
            _ => format!("sip:{name}@{}", self.domain()),
        };
        Ok(uri.parse::<Uri>()?.into())
    }

    /// It learns who the user is if they log in.
    async fn config(&mut self) -> Result<Config> {
        let server = socket_address("--server", &self.server)?;
        let mut config = match self.power_on.config(server).await? {
            Some(config) => config,
            None => {
                let user =
                    self.identity(self.user.as_deref().context("say who you are with --user, or log in with --from")?)?;
                let mut config = Config::new(user, server);
                config.participating = self.identity("participating")?;
                config.access_token = self.token.as_deref().map(|token| token.trim().into());
                config
            }
        };
        self.user = Some(config.user.to_string());
        config.identity = self.identity.clone().unwrap_or(config.identity);
        config.participating = self.participating_psi.clone().unwrap_or(config.participating);
        config.transport = Some(match self.transport {
            Transport::Tcp => tocsin_sip::Transport::Tcp,
            Transport::Udp => tocsin_sip::Transport::Udp,
        });
        (config.answers_calls, config.rings) = (matches!(self.action, Action::Listen(_)), true);
        config.octet_aligned = !self.bandwidth_efficient;
        config.password = self.password.as_deref().map(Into::into);
        config.keys = (!self.keys.is_empty()).then(|| crate::kms::read_keys(&self.keys)).transpose()?.map(Into::into);
        (config.security_identity, config.protects_floor_control) =
            (self.security_identity.clone(), !self.clear_floor_control);
        Ok(config)
    }
}

pub async fn run(mut options: Options) -> Result<()> {
    let mut recorder = Recorder::create(options.record.as_deref())?;
    let config = options.config().await?;
    let (server, connecting) = (config.server, timeout(PATIENCE, Client::connect(config)));
    let (client, mut events) = connecting.await.map_err(|_| anyhow!("{server} does not answer"))??;
    if let Some(names) = &options.affiliate {
        client.affiliate(&names.iter().map(|name| options.identity(name)).collect::<Result<Vec<_>>>()?).await?;
    }
    let terminated = termination()?;
    let recording = async {
        loop {
            recorder.catch_up(&client)?;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let outcome = tokio::select! {
        outcome = act(&options, &client, &mut events) => outcome,
        failure = recording => failure,
        () = terminated => Ok(()),
    };
    let outcome = outcome.and(recorder.catch_up(&client));
    client.close().await;
    // Whatever this client has acknowledged, the server will not send again.
    while let Ok(event) = events.try_recv() {
        say!("{event}");
    }
    outcome
}

async fn act(options: &Options, client: &Client, events: &mut Receiver<Event>) -> Result<()> {
    match &options.action {
        Action::Listen(wanted) => return listen::run(wanted, client, options.at, events).await,
        Action::FloorRequest { of, group } => {
            let group = group.as_deref().map(|group| options.identity(group)).transpose()?;
            return Ok(client.trigger_floor_request(&options.identity(of)?, group.as_ref()).await?);
        }
        Action::Call(call) => return make_call(options, call, client, events).await,
        Action::Move { to } => return Ok(client.move_to(*to).await?),
        Action::Alert { group: None, criteria } => {
            client.adhoc_alert(criteria.as_deref().unwrap_or_default(), options.at).await?
        }
        Action::Alert { group: Some(group), criteria: None } => {
            client.alert(&options.identity(group)?, options.at).await?
        }
        Action::Alert { group: Some(group), criteria: Some(criteria) } => {
            client.change_criteria(&options.identity(group)?, criteria).await?
        }
        Action::Cancel { group, of, end_emergency, adhoc } => {
            let mut cancellation = Cancellation::new(&options.identity(group)?);
            cancellation.originated_by = of.as_deref().map(|user| options.identity(user)).transpose()?;
            cancellation.end_emergency = *end_emergency;
            match *adhoc || cancellation.group.looks_adhoc() {
                true => client.cancel_adhoc(cancellation).await?,
                false => client.cancel(cancellation).await?,
            }
        }
    }
    let receipt = show_until(events, |event| matches!(event, Event::Receipt { .. } | Event::AdhocReceipt { .. }));
    if timeout(PATIENCE, receipt).await.is_err() {
        say!("The server has stored the request, but its receipt has not come.");
    }
    Ok(())
}

async fn make_call(
    options: &Options,
    wanted: &call::Options,
    client: &Client,
    events: &mut Receiver<Event>,
) -> Result<()> {
    let (callee, speech) = (wanted.callee(|name| options.identity(name))?, wanted.speech()?);
    let call = client.call_with(&callee, &wanted.choices(options.at)).await?;
    say!("In the call on {}. Ctrl-C leaves it.", call.group());
    let talking = async {
        if wanted.roster {
            call.follow_roster().await.unwrap_or_else(|error| eprintln!("There is no roster: {error}"));
        }
        if let Some(speech) = &speech {
            call.talk(speech).await?;
            say!("Sent {:.1} s of speech.", speech.duration().as_secs_f64());
        }
        if wanted.stays() { Ok(()) } else { call.leave().await }
    };
    let showing = async {
        show_until(events, |event| matches!(event, Event::CallEnded { .. })).await;
        Ok(())
    };
    Ok(tokio::try_join!(talking, showing).map(drop)?)
}

async fn show_until(events: &mut Receiver<Event>, is_last: impl Fn(&Event) -> bool) {
    while let Some(event) = events.recv().await {
        say!("{event}");
        if is_last(&event) {
            return;
        }
    }
}
