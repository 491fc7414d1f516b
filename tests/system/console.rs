//! The console, in a browser.

use serde_json::Value;
use tocsin_mcptt::Info;

use crate::harness::*;
use crate::operator_api::{MARKUP, with_api};

#[test]
fn a_dispatcher_sees_an_alert_come_and_cancels_it_by_keyboard() {
    let scene = with_api(&[]);
    let url = scene.stack.url("api");
    let mut page = Browser::open(&format!("{url}/#token={TOKEN}"));
    page.shows("#no-active", "No alert is active");
    page.shows("#connection", "Live");
    assert_eq!(page.evaluate("window.isFirstLoad = true; location.hash"), "");

    scene.core.behave("carol", Behaviour::Answers(480));
    scene.moves("bob", north(400.0));
    scene.send_from("alice", raise(), north(0.0)).is_ok();
    page.shows("#title", &format!("{MARKUP} needs help"));
    page.shows("#progress-text", "1 of 2 not reached");
    page.shows("#unreached", "carol");
    page.shows("#map .leaflet-tooltip", MARKUP);
    page.screenshot("alert");
    scene.core.behave("carol", Behaviour::Answers(200));
    page.shows("#progress-text", "All reached (2)");

    page.tabs_to("#cancel");
    page.presses("Enter");
    page.shows("#confirm-title", "Cancel the alert of");
    page.tabs_to("#user");
    page.types(id("dave").as_str());
    page.presses("Enter");
    page.shows("#confirm-error", "sip:dave@example.org");
    page.screenshot("refusal");
    page.evaluate("document.activeElement.select()");
    scene.core.behave("carol", Behaviour::Answers(480));
    page.types(id("bob").as_str());
    page.presses("Enter");
    page.shows("#unaware", "carol");
    page.screenshot("ended");
    scene.core.behave("carol", Behaviour::Answers(200));
    for member in ["alice", "carol"] {
        scene.gets(member, Info::new().alert_ind(false).originated_by(id("alice")));
    }
    page.shows("#title", "alert ended");
    page.shows("#timeline", "Alert cancelled by bob");

    assert_eq!(page.evaluate("window.isFirstLoad && !window.wasRun"), true);
    assert_eq!(page.events("Runtime.exceptionThrown"), [&Value::Null; 0]);
    for event in page.events("Network.requestWillBeSent") {
        let asked = event["request"]["url"].as_str().unwrap();
        assert!((asked.starts_with(&url) || asked.starts_with("data:")) && !asked.contains(TOKEN), "{asked}");
    }
}

#[test]
fn the_console_asks_for_a_token_and_says_when_it_is_disconnected() {
    let mut scene = with_api(&[]);
    let mut page = Browser::open(&format!("{}/#token=wrong", scene.stack.url("api")));
    page.shows("#sign-in-error", "not accepted");
    page.types(TOKEN);
    page.presses("Enter");
    page.shows("#connection", "Live");

    scene.stack.kill(&["api"]);
    page.shows("#disconnected", "New alerts are not shown");
    page.screenshot("disconnected");
    scene.send("bob", raise()).is_ok();
    scene.moves("carol", north(500.0));
    scene.alice_alerts_for("near:1000");
    scene.stack.start(&["api"]);
    page.shows("#connection", "Live");
    page.shows("#tags", "near:1000");
    page.screenshot("adhoc");
    page.tabs_to(".card");
    page.presses("ArrowDown");
    page.shows("#title", "bob@example.org needs help");
}
