//! The alarm, and what the console says when something is down.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::*;

#[test]
fn the_alarm_is_seen_and_heard_until_someone_takes_the_incident_and_silencing_is_not_taking() {
    let scene = start_with(&cast_with_crowd(20), &[]);
    for number in 0..20 {
        scene.send(&format!("m{number}"), on_crowd(raise())).is_ok();
    }
    for alert in scene.items("/v1/alerts") {
        let path = crate::operator_api::path_of(&alert, "acknowledgement");
        scene.stack.post("api", &path, json!({"user": id("fred")})).has(200, json!({}));
    }
    let mut page = Browser::start();
    page.ask("Browser.grantPermissions", json!({"permissions": ["notifications"]}));
    page.goes_to(&link(&scene.stack.url("api"), "eve"));
    page.shows(".alarm", "No call for help is waiting");
    page.sees(".notices", "The browser blocks the alarm's sound");
    page.clicks(".card", "Member 0.");
    page.lacks(".notices", "sound");
    assert_eq!(page.evaluate("[sirens, document.querySelector('.list').scrollTop > 0]"), json!([0, true]));

    scene.send("bob", raise()).is_ok();
    page.sees(".alarm", "Call for help: Bob Berg");
    page.finds("sirens === 1 && [...notifications].map(it => it.title).join() === 'Call for help: Bob Berg'");
    page.finds("document.title === '(1) Call for help: Bob Berg'");
    page.shows(SUMMARY, "Member 0.");

    page.clicks(".alarm button", "Silence");
    page.finds("sirens === 0 && notifications.size === 1");
    page.sees(".alarm", "Bob Berg");
    scene.sees("/v1/alerts?handling=new", json!({"originator": id("bob")}));
    // A second press ends the silence, and the end of the alert does not end the alarm.
    scene.send("bob", raise()).is_ok();
    page.finds("sirens === 1");
    scene.send("bob", cancel()).is_ok();
    page.sees(".alarm", "ended, but nobody has checked");

    page.clicks(".alarm button", "Take");
    page.shows(SUMMARY, "Taken by Eve Eide");
    page.shows(".alarm", "No call for help is waiting");
    page.finds("sirens === 0 && notifications.size === 0");
}

#[test]
fn the_console_says_what_is_down_and_what_that_means() {
    let mut scene = start();
    let mut page = console(&scene, "eve");
    for (parts, notice) in [
        (&["edge"][..], "The edge service is down. No phone can raise an alert"),
        (&["participating", "controlling"], "The controlling service is down. No alert can be raised"),
        (&["media"], "The media service is down. Nobody can talk"),
        (&["nats"], "NATS is down. No alert can be raised"),
        (&["postgres"], "PostgreSQL is down. No alert can be raised"),
    ] {
        scene.stack.kill(parts);
        page.sees(".notices", notice);
        page.shows(".connection", "Fault");
        page.shows(".alarm", "It is not known whether anyone needs help");
        scene.stack.start(parts);
        page.shows(".connection", "Live");
    }

    scene.stack.processes["api"].signal(Signal::STOP);
    let paused_at = Instant::now();
    page.sees(".notices", "New alerts are not shown here");
    // It does not wait for the stream to time out. The margin is for a busy machine.
    assert!(paused_at.elapsed() < Duration::from_secs(10));
    page.is_accessible("no-contact");
    scene.send("bob", raise()).is_ok();
    scene.stack.processes["api"].signal(Signal::CONT);
    page.sees(".alarm", "Bob Berg");
    page.shows(".connection", "Live");
}

#[test]
fn an_alert_is_shown_although_a_proxy_holds_the_stream_back_and_the_clock_is_slow() {
    let scene = start();
    let proxy = Proxy::start(&scene, "proxy_ignore_headers X-Accel-Buffering;");
    let mut page = Browser::start();
    page.runs_first(
        "{ const Real = Date; Date = class extends Real {
            constructor(...given) { super(...(given.length ? given : [Date.now()])); }
            static now() { return Real.now() - 300000; } } }",
    );
    page.goes_to(&link(&proxy.url, "eve"));
    page.shows(".alarm", "No call for help is waiting");
    scene.send("bob", raise()).is_ok();
    page.sees(".alarm", "Bob Berg");
    page.finds(r"/ ([2-9]|[1-5]\d) s ago/.test(document.querySelector('.alarm').textContent)");

    let path = crate::operator_api::path_of(&scene.items("/v1/alerts")[0], "acknowledgement");
    scene.stack.post("api", &path, json!({"user": id("fred"), "to": id("eve")})).has(200, json!({}));
    page.sees(".notices", "Bob Berg is now yours to handle");
    scene.stack.post("api", &path, json!({"user": id("fred"), "take_over": true})).has(200, json!({}));
    page.lacks(".notices", "yours");
}

#[test]
fn a_refused_call_for_help_is_not_shown_as_over_and_its_next_press_is_told_although_it_is_taken() {
    let scene = start();
    let mut page = console(&scene, "eve");
    scene.suspends("bob");
    scene.send("bob", raise()).says(403, "suspended");
    page.sees(".alarm", "nobody has been told");
    page.clicks(".alarm button", "Take");
    page.shows(&panel("Taken"), "Bob Berg");
    page.lacks(".notices", "Bob Berg");
    scene.send("bob", raise()).says(403, "suspended");
    page.sees(".notices", "Bob Berg has pressed the button again");
}

#[test]
fn the_console_is_not_live_while_it_cannot_read_the_incidents() {
    let scene = start();
    let mut page = console(&scene, "eve");
    page.ask("Network.enable", json!({}));
    page.ask("Network.setBlockedURLs", json!({"urls": ["*/v1/alerts*"]}));
    scene.send("bob", raise()).is_ok();
    page.sees(".notices", "The incidents cannot be read");
    page.shows(".connection", "Fault");
    page.ask("Network.setBlockedURLs", json!({"urls": []}));
    page.sees(".alarm", "Bob Berg");
    page.shows(".connection", "Live");
}
