//! Taking, handing over, noting, cancelling and closing.

use super::*;
use crate::group_calls::{self, emergency};

#[test]
fn two_dispatchers_see_each_others_actions_through_a_proxy() {
    let scene = start();
    let proxy = Proxy::start(&scene, "");
    let (mut eve, mut fred) = (console_at(&proxy.url, "eve"), console_at(&proxy.url, "fred"));
    scene.moves("bob", north(400.0));
    scene.send_from("alice", raise(), north(0.0)).is_ok();
    eve.shows(SUMMARY, &format!("Call for help: {MARKUP}"));
    eve.shows(".dot.originator", MARKUP);
    eve.shows(SUMMARY, "All reached (2)");
    eve.shows(".timeline", &format!("Alert raised by {MARKUP}"));
    eve.is_accessible("incident");

    eve.clicks(".actions button", "Take");
    fred.shows(&panel("Taken"), "Taken by Eve Eide");
    fred.finds("sirens === 0");
    eve.fills("Note", MARKUP);
    eve.clicks("button", "Add note");
    fred.shows(".timeline li", &format!("Note by Eve Eide{MARKUP}"));
    eve.clicks("button", "Hand over");
    eve.picks("To", "Fred");
    eve.is_accessible("hand-over");
    eve.clicks("button", "Hand it over");
    fred.shows(".timeline li", "Handed over by Eve Eideto Fred Foss");
    fred.sees(".notices", "is now yours to handle");
    eve.shows("button", "Take over");

    // Both are about to cancel it.
    [&mut eve, &mut fred].into_iter().for_each(|page| page.clicks("button", "Cancel alert"));
    fred.clicks("button", "Cancel the alert");
    eve.shows(DIALOG, "by Fred Foss");
    eve.lacks("button", "Cancel the alert");
    eve.clicks("button", "Back");
    scene.gets("bob", Info::new().alert_ind(false).originated_by(id("alice")));

    fred.clicks(".actions button", "Close");
    fred.clicks("label", "False alarm");
    fred.clicks("button", "Close it");
    eve.shows(SUMMARY, "Closed: false alarm");
    eve.lacks(".card", "");

    let downloads = eve.folder.path().join("downloads");
    eve.ask("Browser.setDownloadBehavior", json!({"behavior": "allow", "downloadPath": downloads}));
    eve.clicks("button", "Report");
    eve.clicks("[role=menuitem]", "As a sheet");
    let file = downloads.join(format!("incident-{}.csv", scene.items("/v1/alerts")[0]["id"].as_str().unwrap()));
    until("the report is saved", || fs::read_to_string(&file).ok().filter(|it| it.contains("Bob Berg")));

    for event in eve.events("Network.requestWillBeSent") {
        let asked = event["request"]["url"].as_str().unwrap();
        assert!((asked.starts_with(&proxy.url) || asked.starts_with("data:")) && !asked.contains(TOKEN), "{asked}");
    }
}

#[test]
fn an_incident_is_handled_by_keyboard_and_a_refusal_says_why() {
    let scene = start();
    scene.alice_alerts();
    scene.send("bob", raise()).is_ok();
    let mut page = Browser::open(&format!("{}/#token={TOKEN}", scene.stack.url("api")));
    page.shows(SUMMARY, "Bob Berg");
    page.tabs_to(".card", "Bob Berg");
    page.presses("ArrowDown");
    page.shows(SUMMARY, MARKUP);

    // The token names nobody, so the console asks. Dave may cancel no alert.
    page.tabs_to("button", "Cancel alert");
    page.presses("Enter");
    page.tabs_to("[role=dialog] input", "");
    page.types("dave d");
    page.finds("document.querySelectorAll('[role=option]').length === 1");
    page.shows("[data-combobox-selected]", "Dave Dahl");
    page.presses("Enter");
    page.tabs_to("button", "Cancel the alert");
    page.presses("Enter");
    page.shows(DIALOG, "the user may not cancel the alert");
    page.tabs_to("button", "Back");
    page.presses("Enter");

    page.tabs_to(".actions button", "Take");
    page.presses(" ");
    scene.sees("/v1/alerts", json!({"originator": id("alice"), "handler": id("dave"), "state": "active"}));
}

#[test]
fn actions_belong_to_what_is_selected_which_outlasts_a_reload_and_a_part_that_fails() {
    let mut scene = start();
    scene.alice_alerts();
    scene.send("bob", raise()).is_ok();
    let mut page = console(&scene, "eve");
    page.shows(SUMMARY, "Bob Berg");
    page.clicks(".card", MARKUP);
    page.reloads();
    page.shows(SUMMARY, MARKUP);

    page.ask("Network.setBlockedURLs", json!({"urls": ["*/members*"]}));
    page.clicks(".card", "Bob Berg");
    page.shows(&panel("Members"), "This cannot be read");
    page.shows(".timeline", "Alert raised by Bob Berg");
    assert_eq!(page.evaluate("document.querySelectorAll('.failure').length"), 1);

    scene.stack.kill(&["api"]);
    page.shows(".connection", "No contact");
    page.shows(".list .failure", "This list may be out of date");
    page.clicks(".card", MARKUP);
    page.clicks("button", "Cancel alert");
    page.shows(DIALOG, &format!("Cancel the alert of {MARKUP}?"));
    page.clicks("button", "Cancel the alert");
    page.shows(DIALOG, "The server does not answer");
    scene.stack.start(&["api"]);
    page.clicks("button", "Cancel the alert");
    scene.sees("/v1/alerts", json!({"originator": id("alice"), "state": "cancelled", "handler": id("eve")}));
    scene.sees("/v1/alerts", json!({"originator": id("bob"), "state": "active"}));
}

#[test]
fn an_emergency_that_outlasts_its_alert_stays_open_and_it_and_its_call_can_be_ended() {
    let scene = start();
    let mut page = console(&scene, "eve");
    let [alice, bob] = group_calls::start(&scene, emergency(true));
    page.shows(&panel("Call"), "Emergency call with 2");
    page.clicks("button", "Cancel alert");
    page.clicks("button", "Cancel the alert");
    page.shows(&panel("Taken"), "Alert ended, emergency goes on");
    page.lacks(DIALOG, "");

    page.clicks("button", "End emergency");
    page.clicks("button", "End the emergency");
    page.shows(&panel("Ended, to be closed"), MARKUP);
    // A later emergency is not this incident's.
    alice.answers(Info::new().emergency_ind(false));
    bob.answers(Info::new().emergency_ind(false));
    page.shows(&panel("Call"), "Call with 2");
    bob.reinvites(emergency(false), &[]).is_ok();
    page.sees(".alarm", "Emergency call: Bob Berg");
    page.shows(&panel("Call"), "Emergency call with 2");
    scene.sees("/v1/alerts", json!({"originator": id("alice"), "in_emergency": true, "emergency_goes_on": false}));
    page.clicks("button", "End call");
    page.clicks("button", "End the call");
    [&alice, &bob].iter().for_each(|phone| drop(phone.is_hung_up_on()));
    page.shows(&panel("Call"), "There is no call");
}
