//! Every user follows their profile, their group and the service's settings, and each of those changes in turn.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tocsin_mcptt::resource_list;
use tocsin_mcptt::xcap::{self, Document};
use tocsin_sip::{Incoming, Part, Response};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::timeout;

use crate::rig::{self, Core, Rig};
use crate::samples::Samples;

const GROUP_SIZE: usize = 50;
const AT_ONCE: usize = 16;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Subscribers, in groups of 50
    #[arg(long, default_value_t = 10_000)]
    users: usize,
    /// How often a profile and a group change
    #[arg(long, default_value_t = 10)]
    times: usize,
}

fn group_id(number: usize) -> String {
    format!("sip:g{number}@example.org")
}

pub async fn run(data: Option<PathBuf>, Options { users, times }: Options) -> Result<()> {
    ensure!(users >= GROUP_SIZE, "--users must be at least {GROUP_SIZE}");
    let user = |number, name: usize| json!({"id": rig::user(number), "public_identity": rig::user(number), "name": name.to_string()});
    let group = |number: usize, hang_seconds: usize| {
        let members = Vec::from_iter((number * GROUP_SIZE..users.min((number + 1) * GROUP_SIZE)).map(rig::user));
        json!({"id": group_id(number), "members": members, "hang_seconds": hang_seconds})
    };
    let directory = json!({
        "service": {"domain": "example.org"},
        "users": Vec::from_iter((0..users).map(|number| user(number, 0))),
        "groups": Vec::from_iter((0..users.div_ceil(GROUP_SIZE)).map(|number| group(number, 0))),
    });
    let (rig, mut requests) = Rig::start(data, &["edge", "participating", "participating"], &directory).await?;
    let (rig, (note, mut told)) = (Arc::new(rig), unbounded_channel());
    tokio::spawn(async move {
        while let Some(Incoming { responder, .. }) = requests.recv().await {
            responder.respond(&Response::new(200));
            let _ = note.send(Instant::now());
        }
    });
    stream::iter(0..users)
        .map(|number| subscribe(&rig.core, number))
        .buffer_unordered(AT_ONCE)
        .try_collect::<()>()
        .await?;
    last_of(&mut told, users).await?;

    let mut change = async |content: Value, concerned: usize| {
        rig.stack.settle().await?;
        while told.try_recv().is_ok() {}
        std::fs::write(rig.stack.path.join("change.json"), content.to_string())?;
        let (operator, started) = (rig.clone(), Instant::now());
        tokio::task::spawn_blocking(move || operator.stack.commands.run(&["directory", "import", "change.json"]))
            .await??;
        anyhow::Ok(last_of(&mut told, concerned).await? - started)
    };
    let (mut of_profile, mut of_group) = (Samples::default(), Samples::default());
    for round in 1..=times {
        of_profile.0.push(change(json!({"users": [user(users - 1, round)]}), 1).await?);
        of_group.0.push(change(json!({"groups": [group(0, round)]}), GROUP_SIZE).await?);
    }
    let of_service = change(json!({"service": {"emergency_seconds": 60}}), users).await?;
    say!("From the start of an import to the last NOTIFY, among {users} subscribers");
    say!("  a profile:        {of_profile}");
    say!("  a group of {GROUP_SIZE}:    {of_group}");
    say!("  the service:      {:.1} s", of_service.as_secs_f64());
    Ok(())
}

async fn subscribe(core: &Core, user: usize) -> Result<()> {
    let documents = [
        Document::Profile(rig::user(user).parse()?),
        Document::Group(group_id(user / GROUP_SIZE).parse()?),
        Document::Service,
    ];
    let request = Core::request(
        "SUBSCRIBE",
        user,
        &[Part::new(resource_list::CONTENT_TYPE, xcap::list(&documents.map(|it| it.path())))],
    )
    .with_header("Event", xcap::EVENT)
    .with_header("Contact", format!("<sip:client@{};transport=tcp>", core.endpoint.local_address()));
    let response = core.endpoint.request(request, &core.edge).await?;
    ensure!(response.is_success(), "a subscription was refused: {} {}", response.status, response.reason);
    Ok(())
}

/// When the last of so many further NOTIFYs came.
async fn last_of(told: &mut UnboundedReceiver<Instant>, count: usize) -> Result<Instant> {
    let mut last = Instant::now();
    for _ in 0..count {
        last = timeout(PATIENCE, told.recv()).await.ok().flatten().context("a subscriber has not been told")?;
    }
    Ok(last)
}
