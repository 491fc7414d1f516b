//! `tocsin bridge`: joins a group's calls to a radio gateway that knows only speech.

mod channel;
pub mod usrp;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_socket::{Connection, ConnectionError, Event, Opening, Received};
use tokio::net::{UdpSocket, lookup_host};
use tokio::sync::mpsc;
use tokio::time::{sleep, sleep_until, timeout};

use crate::channel::{Channel, Output};
use crate::usrp::Packet;

const CONNECT_WITHIN: Duration = Duration::from_secs(5);
const CONNECT_AGAIN_AFTER: Duration = Duration::from_millis(500);

/// The protocol of the radio side.
#[derive(Subcommand)]
pub enum Command {
    /// USRP, as in AllStar, DVSwitch and DVMProject. The token is in TOCSIN_IWF_TOKEN
    Usrp(Options),
}

/// Those of one bridge.
#[derive(Args)]
pub struct Options {
    /// Where the iwf service takes HTTP
    #[arg(long, value_name = "URL")]
    iwf: String,
    /// The group whose calls the radios are in
    #[arg(long, value_name = "URI")]
    group: GroupId,
    /// The radio user who talks when the radio side names nobody, or an ID that is not listed
    #[arg(long, value_name = "URI")]
    user: McpttId,
    /// Which radio user has a talker ID. Repeat it, or separate several by commas
    #[arg(long, value_name = "ID=URI", value_delimiter = ',', value_parser = talker)]
    talker: Vec<(u32, McpttId)>,
    /// Where to take USRP packets
    #[arg(long, value_name = "HOST:PORT")]
    listen: String,
    /// Where to send them. Packets from any other address or port are dropped
    #[arg(long, value_name = "HOST:PORT")]
    peer: String,
}

fn talker(text: &str) -> Result<(u32, McpttId)> {
    let (id, user) = text.split_once('=').context("expected a number, = and a URI")?;
    let id = id.trim().parse().ok().filter(|id| *id <= usrp::MAX_ID);
    Ok((id.with_context(|| format!("a talker ID is a number up to {}", usrp::MAX_ID))?, user.trim().parse()?))
}

/// Runs until it is told to stop. Only a refusal of its very first connection ends it.
pub async fn run(Command::Usrp(options): Command) -> Result<()> {
    let token =
        std::env::var("TOCSIN_IWF_TOKEN").ok().filter(|it| !it.is_empty()).context("TOCSIN_IWF_TOKEN is not set")?;
    let radio =
        UdpSocket::bind(&options.listen).await.with_context(|| format!("--listen: cannot bind {}", options.listen))?;
    let own = radio.local_addr()?;
    let peer = lookup_host(&options.peer).await.ok().and_then(|mut all| all.find(|it| it.is_ipv4() == own.is_ipv4()));
    let peer = peer.with_context(|| format!("--peer: {} is no address that {own} can reach", options.peer))?;
    let ((to_server, for_server), (to_radio, from_server)) = (mpsc::channel(500), mpsc::channel(500));
    let mut channel = Channel::default();
    channel.talkers.clone_from(&options.talker);
    eprintln!("Taking USRP on {own}, from {peer}");
    tokio::select! {
        failure = stay_connected(&options, &token, for_server, to_radio) => failure,
        () = serve_radio(channel, &radio, peer, from_server, to_server) => Ok(()),
        () = tocsin_runtime::termination()? => Ok(()),
    }
}

/// From the server comes `None` when the connection has ended.
async fn serve_radio(
    mut channel: Channel,
    radio: &UdpSocket,
    peer: SocketAddr,
    mut from_server: mpsc::Receiver<Option<Received>>,
    to_server: mpsc::Sender<Output>,
) {
    let (mut datagram, mut sequence, mut has_warned) = ([0; 2048], 0_u32, false);
    loop {
        let due_at = channel.due_at();
        tokio::select! {
            received = radio.recv_from(&mut datagram) => match received {
                Ok((size, source)) if source == peer => Packet::parse(&datagram[..size]).into_iter().for_each(|it| channel.on_radio(it, Instant::now())),
                Ok((_, source)) if !std::mem::replace(&mut has_warned, true) => eprintln!("Dropping packets from {source}, which is not --peer"),
                _ => {}
            },
            Some(received) = from_server.recv() => match received {
                Some(received) => {
                    channel.is_connected = true;
                    channel.on_socket(received, Instant::now());
                }
                None => channel.on_disconnected(Instant::now()),
            },
            () = sleep_until(due_at.unwrap_or_else(Instant::now).into()), if due_at.is_some() => channel.on_time(Instant::now()),
        }
        for output in std::mem::take(&mut channel.outputs) {
            if let Output::ToRadio(packet) = output {
                sequence = sequence.wrapping_add(1);
                let _ = radio.send_to(&packet.to_bytes(sequence), peer).await;
            } else {
                let _ = to_server.try_send(output);
            }
        }
    }
}

async fn stay_connected(
    options: &Options,
    token: &str,
    mut outputs: mpsc::Receiver<Output>,
    to_radio: mpsc::Sender<Option<Received>>,
) -> Result<()> {
    let (url, mut opening) = (format!("{}/v1/iwf/speech", options.iwf.trim_end_matches('/')), Opening::default());
    (opening.user, opening.group) = (Some(options.user.clone()), Some(options.group.clone()));
    // A radio cannot show that it waits, so a taken floor is a denial.
    (opening.rate, opening.queue) = (Some(usrp::RATE), Some(false));
    let (mut has_connected, mut last_failure) = (false, String::new());
    loop {
        let failure = match timeout(CONNECT_WITHIN, Connection::open(&url, token, &opening)).await {
            Ok(Ok(connection)) => {
                eprintln!("Connected for {}", options.group);
                (has_connected, last_failure) = (true, String::new());
                while outputs.try_recv().is_ok() {}
                let Err(failure) = carry(connection, &mut outputs, &to_radio).await;
                to_radio.send(None).await?;
                failure
            }
            Ok(Err(failure @ (ConnectionError::Unusable(_) | ConnectionError::Refused(400..500, _))))
                if !has_connected =>
            {
                bail!(failure)
            }
            Ok(Err(failure)) => failure,
            Err(_) => ConnectionError::Broken("the server does not answer".into()),
        };
        if std::mem::replace(&mut last_failure, failure.to_string()) != last_failure {
            eprintln!("No connection, so talkers hear a tone: {failure}");
        }
        sleep(CONNECT_AGAIN_AFTER).await;
    }
}

async fn carry(
    mut connection: Connection,
    outputs: &mut mpsc::Receiver<Output>,
    to_radio: &mpsc::Sender<Option<Received>>,
) -> Result<std::convert::Infallible, ConnectionError> {
    loop {
        tokio::select! {
            received = connection.next() => {
                let received = received?;
                match &received {
                    Received::Event(Event::Refused { status, cause }) => eprintln!("No call: {status} {cause}"),
                    Received::Event(Event::Denied { cause } | Event::Revoked { cause }) => eprintln!("No floor: {cause}"),
                    _ => {}
                }
                let _ = to_radio.send(Some(received)).await;
            }
            Some(output) = outputs.recv() => match output {
                Output::Command(command) => connection.send(&command).await?,
                Output::Samples(samples) => connection.say(&samples).await?,
                Output::ToRadio(_) => {}
            },
        }
    }
}
