//! Many members, and many incidents.

use super::*;

#[test]
fn the_counts_of_an_alert_to_2000_are_the_servers_and_every_member_can_be_found() {
    let scene = start_with(&cast_with_crowd(2000), &[]);
    let place =
        |n: u32| json!({"latitude": 59.9 + f64::from(n % 50) * 1e-4, "longitude": 10.7 + f64::from(n / 50) * 2e-4});
    let items = Vec::from_iter((0..2000).map(|n| json!({"user": id(&format!("m{n}")), "position": place(n)})));
    assert!(scene.stack.post("api", "/v1/positions", json!({"items": items})).status < 300);
    scene.send_from("alice", on_crowd(raise()), at(59.902, 10.704)).is_ok();
    scene.sees("/v1/alerts", json!({"delivered": 2000}));
    let mut page = console(&scene, "eve");
    page.shows(SUMMARY, "All reached (2,000)");
    page.shows(".timeline", "Last reached");
    let reached =
        "[...document.querySelectorAll('.timeline li')].map(it => it.textContent).filter(it => /reached/.test(it))";
    let before = page.evaluate(reached);
    page.finds(
        "(signs => signs.length < 100 && signs.reduce((sum, it) => sum + (+it.textContent.replace(',', '') || 1), 0) === 2000)
         ([...document.querySelectorAll('.dot:not(.originator) .sign')])",
    );
    page.sees(".dot.originator .sign", "!");

    let silent = (1700..2000).map(|number| format!("m{number}"));
    silent.for_each(|name| scene.core.behave(&name, Behaviour::Answers(480)));
    page.clicks("button", "Cancel alert");
    page.clicks("button", "Cancel the alert");
    page.shows(SUMMARY, "300 not told of the end");
    page.shows(".timeline", "Alert cancelled");
    assert_eq!(page.evaluate(reached), before);
    let members = panel("Members");
    page.shows(&members, "Member 1700.");
    page.is_accessible("crowd");
    page.clicks(&format!("{members} button"), "Next");
    page.shows(&members, "Member 1749.");
    page.fills("Find a member", "member 999");
    page.shows(&format!("{members} li"), "Member 999.");
    page.finds(&format!("document.querySelectorAll(\"{members} li\").length === 1"));
}

#[test]
fn an_alert_that_ends_last_is_on_top_with_its_own_whole_timeline_and_who_has_missed_its_end() {
    let scene = start_with(&cast_with_crowd(16), &[]);
    scene.send("alice", on_crowd(raise())).is_ok();
    // With the refusals, over 200 records on the group.
    for number in 0..16 {
        for info in [raise(), cancel()] {
            scene.send(&format!("m{number}"), on_crowd(info)).is_ok();
        }
        (0..11).for_each(|_| assert_eq!(scene.send("dave", on_crowd(raise())).status, 403));
    }
    scene.outbox_drains();
    let mut page = console(&scene, "eve");
    scene.core.behave("alice", Behaviour::Answers(480));
    page.clicks("button", "Cancel alert");
    page.clicks("button", "Cancel the alert");
    page.shows(&panel("Ended, to be closed"), "1 not told of the end");
    page.shows(&format!("{} li", panel("Members")), "Raised the alert✕ Not told of the end");
    page.shows(".timeline li:last-child", &format!("Alert raised by {MARKUP}"));
    page.shows(".timeline", "Alert cancelled by Eve Eide");
    page.lacks(".timeline", "Refused");
    page.lacks(".timeline", "by Member");

    page.clicks("nav a", "History");
    page.shows(".list li:first-child", MARKUP);
    page.shows(".list li:nth-child(2)", "Member 15.");
    page.fills("Search", "MEMBER 7");
    page.shows(".list li:only-child", "Member 7.");
    page.clicks(".card", "Member 7.");
    page.shows(SUMMARY, "Member 7.");
    page.is_accessible("history");
    page.chooses("Kind", "order");
    page.shows(".list", "None is found");

    let ended = format!("/v1/alerts?order=ended&limit=9&group={}", group("crowd"));
    let cursor = scene.stack.get("api", &ended).body["next_cursor"].take();
    let rest = scene.items(&format!("{ended}&cursor={}", cursor.as_str().unwrap()));
    let originators = Vec::from_iter(rest.iter().map(|alert| alert["originator"].clone()));
    assert_eq!(originators, Vec::from_iter((0..8).rev().map(|number| json!(id(&format!("m{number}"))))));
}
