//! Each group's first member raises and cancels alerts, one after another.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::future::try_join_all;
use serde_json::json;
use tocsin_mcptt::{GroupId, Info, Location, Position, info, location};
use tocsin_sip::{Part, Response};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::timeout;

use super::rig::{self, Core, Rig};
use super::samples::Samples;

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Groups that have alerts at the same time
    #[arg(long, default_value_t = 1)]
    groups: usize,
    /// Members of each, beside the originator
    #[arg(long, default_value_t = 1000)]
    members: usize,
    /// For how long
    #[arg(long, default_value_t = 10)]
    seconds: u64,
}

pub async fn run(data: Option<PathBuf>, options @ Options { groups, members, .. }: Options) -> Result<()> {
    ensure!(groups > 0 && members > 0, "--groups and --members must exceed 0");
    let user =
        |id| json!({"id": id, "public_identity": id, "allow": ["activate-emergency-alert", "cancel-emergency-alert"]});
    let ids: Vec<String> = (0..groups * (members + 1)).map(rig::user).collect();
    let group =
        |(number, ids)| json!({"id": name(number), "members": ids, "affiliated": ids, "allow": ["emergency-alert"]});
    let directory = json!({
        "service": {"domain": "example.org"},
        "users": ids.iter().map(user).collect::<Vec<_>>(),
        "groups": ids.chunks(members + 1).enumerate().map(group).collect::<Vec<_>>(),
    });
    let (rig, mut requests) = Rig::start(data, &["edge", "participating", "controlling"], &directory).await?;
    let (inboxes, heard): (Vec<_>, Vec<_>) = (0..groups).map(|_| unbounded_channel()).unzip();
    tokio::spawn(async move {
        while let Some(incoming) = requests.recv().await {
            let stands = rig::value(&incoming.request.body, "alert-ind") == Some("true");
            let member = rig::number(&incoming.request.uri).filter(|user| user % (members + 1) > 0);
            member.into_iter().for_each(|user| _ = inboxes[user / (members + 1)].send((user, stands)));
            incoming.responder.respond(&Response::new(200));
        }
    });

    let (before, started) = (rig.usage().await?, Instant::now());
    let rounds = heard.into_iter().enumerate().map(|(number, heard)| take_turns(&rig.core, number, heard, options));
    let times = Samples(try_join_all(rounds).await?.concat());
    say!("Notifications a second: {:.0}", (times.0.len() * members) as f64 / started.elapsed().as_secs_f64());
    say!("An alert or a cancellation to the last member: {times}");
    say!("Each of them took {}", rig.usage().await?.each_since(&before, times.0.len()));
    say!("Peak memory: {}", rig.peak_memory());
    Ok(())
}

fn name(group: usize) -> String {
    format!("sip:g{group}@example.org")
}

async fn take_turns(
    core: &Core,
    group: usize,
    mut heard: UnboundedReceiver<(usize, bool)>,
    Options { members, seconds, .. }: Options,
) -> Result<Vec<Duration>> {
    let (id, until, mut times) =
        (name(group).parse::<GroupId>()?, Instant::now() + Duration::from_secs(seconds), Vec::new());
    let place = Location::emergency_report(Position::from_degrees(48.0, 8.0).context("the place")?).to_xml();
    for stands in [true, false].into_iter().cycle().take_while(|stands| !stands || Instant::now() < until) {
        let mut parts = vec![Part::new(info::CONTENT_TYPE, Info::new().request_uri(&id).alert_ind(stands).to_xml())];
        parts.extend(stands.then(|| Part::new(location::CONTENT_TYPE, place.clone())));
        let (started, mut told) = (Instant::now(), HashSet::new());
        core.message(group * (members + 1), &parts).await?;
        while told.len() < members {
            let next = timeout(Duration::from_secs(30), heard.recv()).await.ok().flatten();
            told.extend(Some(next.context("a member was not told")?).filter(|(_, said)| *said == stands));
        }
        times.push(started.elapsed());
    }
    Ok(times)
}
