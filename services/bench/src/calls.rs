//! How soon a private call and a large adhoc one are answered, then floor grants and speech in many at once.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::future::try_join_all;

use serde_json::json;
use tocsin_mcptt::{Info, McpttId, ResourceList, info, resource_list};
use tocsin_sip::{Dialog, Incoming, Part, Response};
use tocsin_socket::Event;
use tokio::sync::mpsc::Receiver;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::rig::{self, Core, Rig};
use crate::samples::Samples;
use crate::socket::{self, Dispatcher};
use crate::talking::{FRAME, Member, Observed};

/// Each burst lasts two seconds, and then the next member talks.
const BURST_FRAMES: u16 = 100;
const LARGE_CALLS: usize = 20;
const PRIVATE_CALLS: usize = 200;

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Calls at once
    #[arg(long, default_value_t = 100)]
    calls: usize,
    /// Members of each, one of whom talks
    #[arg(long, default_value_t = 10)]
    members: usize,
    /// For how long
    #[arg(long, default_value_t = 30)]
    seconds: usize,
    /// Members of the calls whose set-up is timed
    #[arg(long, default_value_t = 50)]
    large: usize,
    /// Put one member of each call on a speech socket
    #[arg(long)]
    sockets: bool,
}

pub async fn run(data: Option<PathBuf>, Options { calls, members, seconds, large, sockets }: Options) -> Result<()> {
    ensure!(members > 1 && large > 1, "--members and --large must be at least 2");
    tocsin_runtime::raise_file_limit();
    let users = calls * members + large;
    let allow = ["adhoc-group-call", "adhoc-group-call-participation", "private-call", "private-call-participation"];
    let entries =
        (0..users).map(|number| json!({"id": rig::user(number), "public_identity": rig::user(number), "allow": allow}));
    let service = json!({"domain": "example.org", "adhoc_calls": true, "adhoc_hang_seconds": 600});
    let directory = json!({"service": service, "users": entries.collect::<Vec<_>>()});
    let roles = ["edge", "participating", "controlling", "media", "api"];
    let (rig, requests) = Rig::start(data, &roles[..4 + usize::from(sockets)], &directory).await?;

    let observed = Arc::new(Observed::default());
    let everyone = try_join_all((0..users).map(|_| Member::open(&observed, !sockets)))
        .await
        .context("cannot open the members' sockets")?;
    let (core, mut clients) = (&rig.core, JoinSet::new());
    for member in &everyone {
        clients.spawn(member.clone().hear_floor());
    }
    clients.spawn(answer_all(requests, everyone.clone(), contact(core)));

    let (mut answered, mut answered_privately) = (Samples::default(), Samples::default());
    for _ in 0..LARGE_CALLS {
        answered.0.push(time_call(core, &everyone, users - large..users, "adhoc", Duration::from_millis(150)).await?);
    }
    for caller in (0..users - 1).cycle().take(PRIVATE_CALLS.min(2 * calls)) {
        answered_privately
            .0
            .push(time_call(core, &everyone, caller..caller + 2, "private", Duration::from_millis(20)).await?);
    }
    let (mut dispatchers, sound) = (Vec::new(), socket::sound()?);
    for users in (0..calls).map(|call| call * members..(call + 1) * members) {
        if !sockets {
            call(core, &everyone, users, "adhoc").await?;
            continue;
        }
        let dispatcher = Dispatcher::call(&rig, users.clone(), &observed).await?;
        everyone[users].iter().for_each(|member| _ = member.socket.set((dispatcher.sent_at.clone(), 0.into())));
        dispatchers.push(dispatcher);
    }
    sleep(Duration::from_secs(1)).await;

    clients.spawn(collect_speech(everyone.clone()));
    eprintln!("Talking for {seconds} s");
    let (bursts, mut talking, mut dispatchers) = (seconds.div_ceil(2), JoinSet::new(), dispatchers.into_iter());
    let (before, started) = (rig.stack.usage().await?, Instant::now());
    for (number, members) in everyone.chunks(members).take(calls).map(<[_]>::to_vec).enumerate() {
        let (mut dispatcher, sound) = (dispatchers.next(), sound.clone());
        talking.spawn(async move {
            // People do not talk in step, so the calls start spread over a burst and over a frame.
            let share = number as f64 / calls as f64;
            sleep(FRAME * (share * f64::from(BURST_FRAMES)) as u32 + FRAME.mul_f64(share)).await;
            for (ssrc, (place, talker)) in (1..).zip(members.iter().enumerate().cycle().skip(number).take(bursts)) {
                match &mut dispatcher {
                    Some(dispatcher) if place == 0 => dispatcher.talk(&sound, BURST_FRAMES).await?,
                    Some(dispatcher) => {
                        _ = tokio::try_join!(
                            talker.talk(ssrc, BURST_FRAMES),
                            dispatcher.listen_until(|it| *it == Event::Idle)
                        )?
                    }
                    None => talker.talk(ssrc, BURST_FRAMES).await?,
                }
            }
            anyhow::Ok(())
        });
    }
    talking.join_all().await.into_iter().collect::<Result<()>>()?;
    let (after, took) = (rig.stack.usage().await?, started.elapsed());
    sleep(Duration::from_millis(500)).await;

    everyone.iter().for_each(|member| member.collect_speech());
    let (relay, owed) = (observed.relay.lock(), calls * bursts * usize::from(BURST_FRAMES) * (members - 1));
    say!("INVITE to 200, {large} members:  {answered}");
    say!("INVITE to 200, private:     {answered_privately}");
    say!("Floor Request to Granted:    {}", observed.floor_grant.lock());
    say!("Talker to listener:          {relay}");
    let (to_socket, from_socket) = (observed.to_socket.lock(), observed.from_socket.lock());
    if sockets {
        say!("Talker to socket:            {to_socket}");
        say!("Socket to listener:          {from_socket}");
    }
    let heard = relay.0.len() + to_socket.0.len() + from_socket.0.len();
    say!("Packets heard:               {heard} of {owed}");
    let cores = |((role, before), (_, after)): (&(&str, f64), &(&str, f64))| {
        format!("{role} {:.2}", (after - before) / took.as_millis() as f64)
    };
    say!(
        "Cores:                       {}",
        Vec::from_iter(before.milliseconds.iter().zip(&after.milliseconds).map(cores)).join(", ")
    );
    say!("Peak memory:                 {}", rig.stack.peak_memory());
    ensure!(heard == owed, "speech was lost");
    Ok(())
}

/// Visits each member about twice a second, long before a socket's buffer is full.
async fn collect_speech(everyone: Vec<Arc<Member>>) {
    for few in everyone.chunks(everyone.len().div_ceil(250)).cycle() {
        few.iter().for_each(|member| member.collect_speech());
        sleep(Duration::from_millis(1)).await;
    }
}

fn contact(core: &Core) -> String {
    format!("<sip:client@{};transport=tcp>", core.endpoint.local_address())
}

/// Makes a call and releases it, with a pause after each. Gives how long its set-up has taken.
async fn time_call(
    core: &Core,
    everyone: &[Arc<Member>],
    users: Range<usize>,
    kind: &str,
    pause: Duration,
) -> Result<Duration> {
    let started = Instant::now();
    let (dialog, took) = (call(core, everyone, users, kind).await?, started.elapsed());
    sleep(pause).await;
    let bye = dialog.request("BYE", 2).with_header("Reason", r#"SIP;cause=200;text="User requested release""#);
    ensure!(core.endpoint.request(bye, &core.edge).await?.is_success(), "a call could not be released");
    sleep(pause).await;
    Ok(took)
}

/// The first of these users calls the others.
async fn call(core: &Core, everyone: &[Arc<Member>], users: Range<usize>, kind: &str) -> Result<Dialog> {
    let (caller, others) = (&everyone[users.start], users.clone().skip(1));
    let others: Vec<McpttId> = others.map(|user| rig::user(user).parse()).collect::<Result<_, _>>()?;
    let info = Part::new(info::CONTENT_TYPE, Info::new().session_type(kind).to_xml());
    let parts = [caller.sdp()?, info, Part::new(resource_list::CONTENT_TYPE, ResourceList::of(&others).to_xml())];
    let invite = Core::request("INVITE", users.start, &parts).with_header("Contact", contact(core));
    let mut invitation = core.endpoint.invite(invite, &core.edge, Some(&core.edge)).await;
    let response = invitation.final_response().await?;
    ensure!(response.is_success(), "a call was refused: {} {}", response.status, response.reason);
    caller.connect(&response.parts()?).await?;
    Ok(Dialog::answered(&response))
}

/// Every member answers at once.
async fn answer_all(mut requests: Receiver<Incoming>, everyone: Vec<Arc<Member>>, contact: String) {
    while let Some(Incoming { request, responder }) = requests.recv().await {
        let joining = async {
            let user = request.headers.address("To").and_then(|to| rig::number(&to.uri));
            let member = user.and_then(|user| everyone.get(user)).context("no such user")?;
            member.connect(&request.parts()?).await?;
            anyhow::Ok(Response::new(200).with_header("Contact", &contact).with_parts(&[member.sdp()?]))
        };
        match request.method.as_str() {
            "ACK" => {}
            "INVITE" => responder.respond(&joining.await.unwrap_or_else(|_| Response::new(488))),
            _ => responder.respond(&Response::new(200)),
        }
    }
}
