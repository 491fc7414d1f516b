//! The API's lists, over a large directory and a long past.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::{Value, json};
use tocsin_mcptt::{GroupId, Info, info};
use tocsin_sip::{Part, Response};

use crate::rig::{self, Rig};
use crate::samples::Samples;
use crate::stack::wait_until;

const TEAM: usize = 10;
const CROWD: usize = 1000;
const STANDING: usize = 50;

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Users, in groups of 10
    #[arg(long, default_value_t = 100_000)]
    users: usize,
    /// Alerts that have ended, one every 30 s
    #[arg(long, default_value_t = 1_000_000)]
    past: u32,
}

pub async fn run(data: Option<PathBuf>, Options { users, past }: Options) -> Result<()> {
    ensure!(users >= CROWD && past >= 100, "--users must be at least {CROWD}, and --past 100");
    let user = |number| {
        let (id, name) = (rig::user(number), format!("Crew member {number}"));
        json!({"id": id, "public_identity": id, "name": name, "allow": ["activate-emergency-alert"]})
    };
    let group = |name: String, members: std::ops::Range<usize>| {
        let members: Vec<String> = members.map(rig::user).collect();
        json!({"id": format!("sip:{name}@example.org"), "members": members, "affiliated": members, "allow": ["emergency-alert"]})
    };
    let teams = (0..users / TEAM).map(|number| group(format!("bench-{number}"), number * TEAM..(number + 1) * TEAM));
    let directory = json!({
        "service": {"domain": "example.org"},
        "users": (0..users).map(user).collect::<Vec<_>>(),
        "groups": teams.chain([group("crowd".into(), 0..CROWD)]).collect::<Vec<_>>(),
    });
    let (rig, mut requests) = Rig::start(data, &["edge", "participating", "controlling", "api"], &directory).await?;
    say!("Importing {users} users and their groups: {:.1} s", rig.stack.import_took.as_secs_f64());
    tokio::spawn(async move {
        while let Some(incoming) = requests.recv().await {
            incoming.responder.respond(&Response::new(200));
        }
    });

    eprintln!("Storing {past} past alerts, and raising {STANDING} to {CROWD} members each");
    let alert = Info::new().request_uri(&"sip:crowd@example.org".parse::<GroupId>()?).alert_ind(true).to_xml();
    rig.stack.store_past(past, users / TEAM).await?;
    for originator in 0..STANDING {
        rig.core.message(originator, &[Part::new(info::CONTENT_TYPE, alert.clone())]).await?;
    }

    let (client, (base, token)) = (reqwest::Client::builder().no_proxy().build()?, &rig.stack.api);
    let read = async |path: &str| -> Result<Value> {
        let response = client.get(format!("{base}/v1/{path}")).bearer_auth(token).send().await?;
        Ok(response.error_for_status()?.json().await?)
    };
    let is_delivered =
        |page: Value| page["items"].as_array().is_some_and(|all| all.iter().all(|it| it["delivered"] == CROWD - 1));
    wait_until(async || read("alerts?state=active").await.is_ok_and(is_delivered)).await?;
    let newest = read("alerts?limit=1").await?["items"][0]["id"].take();
    let members = format!("alerts/{}/members", newest.as_str().unwrap_or_default());
    let last_user = format!("users?q=member%20{}", users - 1);
    for path in [
        "alerts",
        "alerts?state=active",
        "alerts?state=cancelled",
        "alerts?state=cancelled&limit=1000",
        "alerts?group=sip:bench-7@example.org",
        &members,
        "users",
        &last_user,
        "groups",
        "groups?q=bench-99",
        "audit",
        "audit?action=directory_changed",
        "audit?action=alert_cancelled",
        "audit?subject=sip:bench-7@example.org",
    ] {
        let mut samples = Samples::default();
        for _ in 0..20 {
            let (started, page) = (Instant::now(), read(path).await?);
            samples.0.push(started.elapsed());
            ensure!(page["items"][0].is_object(), "{path} lists nothing");
        }
        say!("{path}: {samples}");
    }
    Ok(())
}
