//! A dispatcher's console among many open incidents, one of them to a crowd.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::{Value, json};
use tocsin_local::Chromium;
use tocsin_mcptt::{GroupId, Info, Location, Position, info, location};
use tocsin_sip::{Part, Response};
use tokio::time::sleep;

use crate::rig::{self, Rig};
use crate::samples::Samples;
use crate::stack::wait_until;

const TEAM: usize = 10;
/// Pauses are random up to this many milliseconds, so that they keep no step with the page's own requests.
const LONGEST_PAUSE: u64 = 2000;

/// `watch` notes in `shownAt` when the page has first been drawn with a text in an element. Times are of Unix time, in ms.
const WATCH: &str = "
    addEventListener('pointerdown', (event) => (window.clickedAt = performance.timeOrigin + event.timeStamp), true);
    window.watch = (selector, text) => {
        window.shownAt = null;
        const observer = new MutationObserver(() => {
            if (!document.querySelector(selector)?.textContent.includes(text)) return;
            observer.disconnect();
            requestAnimationFrame(() => {
                const afterDrawing = new MessageChannel();
                afterDrawing.port1.onmessage = () => (window.shownAt = performance.timeOrigin + performance.now());
                afterDrawing.port2.postMessage(0);
            });
        });
        observer.observe(document.body, { subtree: true, childList: true, characterData: true });
    };";

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Open incidents. All but one are of a group of 10
    #[arg(long, default_value_t = 500)]
    incidents: usize,
    /// The members of that one, who all have positions
    #[arg(long, default_value_t = 10_000)]
    members: usize,
    /// How many new alerts, and how many clicks of each kind, are timed
    #[arg(long, default_value_t = 20)]
    times: usize,
}

fn name(number: usize) -> String {
    format!("Crew member {number}.")
}

fn directory(teams: usize, members: usize) -> Value {
    let user = |number| {
        let id = rig::user(number);
        json!({"id": id, "public_identity": id, "name": name(number), "allow": ["activate-emergency-alert"]})
    };
    let group = |name: String, members: std::ops::Range<usize>| {
        let members = Vec::from_iter(members.map(rig::user));
        json!({"id": format!("sip:{name}@example.org"), "members": members, "affiliated": members, "allow": ["emergency-alert"]})
    };
    let groups = (1..teams).map(|team| group(format!("team-{team}"), team * TEAM..(team + 1) * TEAM));
    json!({
        "service": {"domain": "example.org"},
        "users": Vec::from_iter((0..(teams * TEAM).max(members + 1)).map(user)),
        "groups": Vec::from_iter(groups.chain([group("team-0".into(), 0..members + 1)])),
    })
}

/// The first member of a team alerts it. Team 0 is the crowd.
async fn alert(rig: &Rig, team: usize) -> Result<()> {
    let info = Info::new().request_uri(&format!("sip:team-{team}@example.org").parse::<GroupId>()?).alert_ind(true);
    let location = Location::emergency_report(Position::from_degrees(59.92, 10.72).context("no position")?);
    let parts = [Part::new(info::CONTENT_TYPE, info.to_xml()), Part::new(location::CONTENT_TYPE, location.to_xml())];
    rig.core.message(team * TEAM, &parts).await.map(drop)
}

async fn until_true(page: &mut Chromium, script: &str) -> Result<()> {
    wait_until(async || page.evaluate(script).is_ok_and(|value| value == true))
        .await
        .with_context(|| format!("the page never has {script}"))
}

/// Waits for what `watch` watches, and gives how long after a time it was drawn.
async fn shown_after(page: &mut Chromium, since: &str) -> Result<Duration> {
    until_true(page, "shownAt !== null").await?;
    let took = page.evaluate(&format!("shownAt - {since}"))?.as_f64().context("the page gives no time")?;
    sleep(Duration::from_millis(fastrand::u64(..LONGEST_PAUSE))).await;
    Ok(Duration::try_from_secs_f64(took / 1000.0)?)
}

/// Clicks on a team's card, and times the incident's heading and buttons.
async fn select(page: &mut Chromium, team: usize) -> Result<Duration> {
    let name = json!(name(team * TEAM));
    let at = page.evaluate(&format!(
        "(async card => {{
            watch('.summary', {name});
            for (let frame = 0; frame < 5; frame++) {{
                card.scrollIntoView({{ block: 'center' }});
                await new Promise(requestAnimationFrame);
            }}
            const {{ x, y }} = card.getBoundingClientRect();
            return {{ x: x + 30, y: y + 30 }};
        }})([...document.querySelectorAll('.card')].find(it => it.textContent.includes({name})))"
    ))?;
    page.click(&at)?;
    shown_after(page, "clickedAt").await
}

pub async fn run(data: Option<PathBuf>, Options { incidents, members, times }: Options) -> Result<()> {
    ensure!(incidents > 1 && members > 0 && times > 0, "--incidents must be at least 2, and the others at least 1");
    let roles = ["edge", "participating", "controlling", "determination", "media", "api"];
    let (rig, mut requests) = Rig::start(data, &roles, &directory(incidents + times, members)).await?;
    tokio::spawn(async move {
        while let Some(incoming) = requests.recv().await {
            incoming.responder.respond(&Response::new(200));
        }
    });
    let (client, (base, token)) = (reqwest::Client::builder().no_proxy().build()?, &rig.stack.api);
    let place = |number| json!({"user": rig::user(number), "position": {"latitude": 59.9 + fastrand::f64() / 25.0, "longitude": 10.68 + fastrand::f64() / 12.0}});
    for items in Vec::from_iter((1..=members).map(place)).chunks(5000) {
        let request = client.post(format!("{base}/v1/positions")).bearer_auth(token).json(&json!({"items": items}));
        request.send().await?.error_for_status()?;
    }
    for team in (0..incidents).rev() {
        alert(&rig, team).await?;
    }

    let mut page = Chromium::start(&rig.stack.path.join("browser"), &[])?;
    page.ask("Page.navigate", json!({"url": format!("{base}/#token={token}")}))?;
    until_true(&mut page, &format!("document.querySelectorAll('.card').length === {incidents}")).await?;
    until_true(&mut page, "document.querySelector('.summary').textContent.includes('All reached')").await?;
    until_true(&mut page, "document.querySelectorAll('.dot').length > 1").await?;
    page.evaluate(WATCH)?;

    let [mut alerts, mut away, mut back] = [(); 3].map(|()| Samples::default());
    for team in incidents..incidents + times {
        page.evaluate(&format!("watch('.alarm', {})", json!(name(team * TEAM))))?;
        let sent_at = UNIX_EPOCH.elapsed()?.as_secs_f64() * 1000.0;
        alert(&rig, team).await?;
        alerts.0.push(shown_after(&mut page, &sent_at.to_string()).await?);
    }
    say!("From a phone's alert to the alarm on the screen, while the alert to {members} is shown: {alerts}");
    for _ in 0..times {
        away.0.push(select(&mut page, fastrand::usize(1..incidents)).await?);
        back.0.push(select(&mut page, 0).await?);
    }
    say!("From a click on another of {incidents} incidents to its heading and buttons: {away}");
    say!("The same for the alert to {members}: {back}");
    Ok(())
}
