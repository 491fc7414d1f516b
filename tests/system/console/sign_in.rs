//! Signing in by token, by link and at an identity server.

use std::io::{BufRead, BufReader};

use rustix::process::Signal;

use super::*;

#[test]
fn a_token_that_cannot_work_brings_the_form_with_the_cause_and_a_reader_can_only_watch() {
    let idms = Idms::new();
    let settings = idms.settings();
    let scene = start_with(&cast(), &Vec::from_iter(settings.iter().map(|(name, value)| (*name, value.as_str()))));
    scene.alice_alerts();
    let mut page = Browser::open(&format!("{}/#token=a-token-for…", scene.stack.url("api")));
    page.shows(".failure", "it was shortened where you copied it");
    page.is_accessible("sign-in");
    for (token, cause) in
        [(idms.token_with("eve", json!({"exp": 1})), "expired"), (idms.token("eve"), "lacks the scope tocsin:read")]
    {
        page.fills("Access token", &token);
        page.presses("Enter");
        page.shows(".failure", cause);
    }

    page.fills("Access token", &idms.token_with("eve", json!({"scope": "tocsin:read"})));
    page.presses("Enter");
    page.shows(".timeline", "Alert raised");
    for action in ["Take", "Cancel", "note", "Call", "New alert", "Directory"] {
        page.lacks("button, nav a", action);
    }
    page.clicks(".top button", "Eve Eide");
    page.clicks("[role=menuitem]", "Sign out");
    page.shows("h1", "Sign in to Tocsin");
}

#[test]
fn the_demos_console_has_something_to_handle_and_carries_on_after_a_restart() {
    wait_for_turn();
    let data = open_folder();
    let start = || {
        let mut command = tocsin();
        command.args(["demo", "--stay", "--data"]).arg(data.path()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut demo = Running(command.spawn().unwrap());
        let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines();
        let link = lines.find_map(|line| Some(line.unwrap().strip_prefix("The console: ")?.to_owned()));
        (demo, link.expect("the demo has failed"))
    };
    let (mut demo, link) = start();
    let mut page = Browser::start();
    page.ask("Browser.grantPermissions", json!({"permissions": ["notifications"]}));
    page.goes_to(&link);
    page.shows(&panel("Not taken"), "Not taken (1)");
    page.sees(".dot.originator .label", "Alice");
    page.clicks(".alarm button", "Take");
    page.lacks(".notices", "sound");
    page.clicks("button", "Start an emergency call");
    page.shows(".talk", "Nobody is talking");
    page.lacks(".talk", "no microphone");
    page.key("keyDown", "F9");
    page.shows(&panel("Call"), "Dana is talking");
    page.key("keyUp", "F9");
    // One of the crew answers.
    page.finds("[...document.querySelectorAll('[aria-label=Recordings] bdi')].some(it => !/dana/.test(it.title))");
    // This is docs/console.png.
    page.screenshot("demo");

    demo.signal(Signal::INT);
    assert!(demo.0.wait().unwrap().success());
    page.shows(".connection", "No contact");
    let _demo = start();
    page.shows(".connection", "Live");
    page.shows(&panel("Not taken"), "Active");
}

fn signs_in_and_stays(refreshes: bool) -> (Scene, Running, Browser) {
    let issuer = format!("http://127.0.0.1:{}", free_port());
    let settings = [
        ("TOCSIN_IDMS_ISSUER", issuer.as_str()),
        ("TOCSIN_IDMS_JWKS", &format!("{issuer}/jwks")),
        ("TOCSIN_CONSOLE_CLIENT_ID", "console"),
        ("TOCSIN_CONSOLE_SCOPE", "openid tocsin:dispatch"),
    ];
    let scene = start_with(&cast(), &settings);
    let url = format!("{}/", scene.stack.url("api"));
    let server = identity_server(&issuer, &url, refreshes);
    scene.alice_alerts();
    let incident = scene.sees("/v1/alerts", json!({}))["id"].take();
    scene.send("bob", raise()).is_ok();

    let mut page = Browser::open(&format!("{url}#/incidents/{}", incident.as_str().unwrap()));
    page.clicks("button", "Sign in with your account");
    page.clicks("input[name=login]", "");
    page.types("eve");
    page.presses("Tab");
    page.types("any password");
    page.presses("Enter");
    page.clicks("button", "Continue");
    page.shows(SUMMARY, MARKUP);
    assert_eq!(page.evaluate("window.isSamePage = true; location.search"), "");
    let token =
        "JSON.parse(Object.entries(sessionStorage).find(([key]) => key.startsWith('oidc.user'))[1]).access_token";
    page.finds(&format!("(window.tokens ??= new Set()).add({token}).size > 3"));
    page.clicks(".actions button", "Take");
    scene.sees("/v1/alerts", json!({"id": incident, "handler": id("eve")}));
    assert_eq!(page.evaluate("window.isSamePage"), true);
    page.lacks("nav a", "Directory");
    (scene, server, page)
}

#[test]
fn a_sign_in_is_renewed_by_refresh_token_and_outlasts_a_pause_of_the_identity_server() {
    let (_scene, server, mut page) = signs_in_and_stays(true);
    server.signal(Signal::STOP);
    page.shows(".notices", "It cannot be renewed just now");
    page.sees(".alarm", "Bob Berg");
    server.signal(Signal::CONT);
    page.lacks(".notices", "renewed");
    page.reloads();
    page.shows(SUMMARY, "Taken by Eve Eide");
}

#[test]
fn without_a_refresh_token_it_is_renewed_in_a_frame_and_the_next_shift_is_asked_who_they_are() {
    let (_scene, _server, mut page) = signs_in_and_stays(false);
    page.clicks(".top button", "Eve Eide");
    page.clicks("[role=menuitem]", "Sign out");
    page.clicks("button", "Sign in with your account");
    page.shows("input[name=login]", "");
}
