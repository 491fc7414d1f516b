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
/// The members of the alert whose report is read.
const ARMY: usize = 10_000;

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
    let army = users.min(ARMY);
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
        "groups": teams.chain([group("crowd".into(), 0..CROWD), group("army".into(), 0..army)]).collect::<Vec<_>>(),
    });
    let (rig, mut requests) =
        Rig::start(data, &["edge", "participating", "controlling", "determination", "api"], &directory).await?;
    say!("Importing {users} users and their groups: {:.1} s", rig.stack.import_took.as_secs_f64());
    tokio::spawn(async move {
        while let Some(incoming) = requests.recv().await {
            incoming.responder.respond(&Response::new(200));
        }
    });

    eprintln!("Storing {past} past alerts, and raising {STANDING} to {CROWD} members each");
    let alert_on = |group: &str| -> Result<[Part; 1]> {
        Ok([Part::new(
            info::CONTENT_TYPE,
            Info::new().request_uri(&group.parse::<GroupId>()?).alert_ind(true).to_xml(),
        )])
    };
    rig.stack.store_past(past, users / TEAM).await?;
    for originator in 0..STANDING {
        rig.core.message(originator, &alert_on("sip:crowd@example.org")?).await?;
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
        "alerts?handling=new",
        "alerts?handling=closed",
        "alerts?state=cancelled",
        "alerts?state=cancelled&limit=1000",
        "alerts?group=sip:bench-7@example.org",
        &members,
        "users",
        &last_user,
        "groups",
        "groups?q=bench-99",
        "readiness/users",
        "readiness/groups",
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

    let locate_all = async |latitude: f64| -> Result<()> {
        let item = |number| json!({"user": rig::user(number), "position": {"latitude": latitude, "longitude": 10.75}});
        let body = json!({"items": Vec::from_iter((0..army).map(item))});
        client.post(format!("{base}/v1/positions")).bearer_auth(token).json(&body).send().await?.error_for_status()?;
        Ok(())
    };
    locate_all(59.91).await?;
    rig.core.message(0, &alert_on("sip:army@example.org")?).await?;
    let newest = read("alerts?limit=1").await?["items"][0]["id"].take();
    let path = format!("alerts/{}", newest.as_str().unwrap_or_default());
    wait_until(async || read(&path).await.is_ok_and(|alert| alert["delivered"] == army - 1)).await?;
    locate_all(59.92).await?;
    for format in ["json", "csv", "html"] {
        let mut samples = Samples::default();
        for _ in 0..20 {
            let (started, request) = (Instant::now(), client.get(format!("{base}/v1/{path}/report?format={format}")));
            let report = request.bearer_auth(token).send().await?.error_for_status()?.text().await?;
            samples.0.push(started.elapsed());
            ensure!(report.contains(&format!("Crew member {}", army - 1)), "the report lacks a member");
        }
        say!("The report of an alert to {army} as {format}: {samples}");
    }
    Ok(())
}
