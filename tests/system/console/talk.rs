//! Talking and listening, with Chromium's fake microphone.

use tocsin_mcptt::floor::Kind;
use tocsin_speech::Speech;

use super::*;
use crate::group_calls::emergency;
use crate::sockets::sound_of;

/// Holds the key until the phone has had two seconds of speech, which must not be silence.
#[track_caller]
fn talks_to(page: &mut Browser, phone: &Phone) {
    page.lacks(".talk", "no microphone");
    page.key("keyDown", "F9");
    phone.sees_talker("eve");
    page.shows(".talk", "You are talking");
    // The mouse strays over the button.
    for at in [page.sees(".push-to-talk", ""), json!({"x": 1, "y": 1})] {
        page.ask("Input.dispatchMouseEvent", merged(at, json!({"type": "mouseMoved"})));
    }
    let (mut heard, mut packet) = (Speech::default(), [0; 200]);
    while heard.frames() < 100 {
        let size = phone.audio.recv(&mut packet).unwrap();
        assert!(heard.push_payload(&packet[12..size], phone.own.formats[0].octet_aligned));
    }
    page.key("keyUp", "F9");
    phone.is_told(Kind::Idle);
    let sound = sound_of(&[Speech::MAGIC, &heard.to_frames()].concat(), 16_000);
    assert!(sound.iter().filter(|sample| sample.unsigned_abs() > 1000).count() > 1000);
}

#[test]
fn a_dispatcher_listens_talks_and_replays_through_a_proxy_and_is_back_after_a_restart() {
    let mut scene = start_with(&cast(), &[("TOCSIN_RECORDING", "urgent")]);
    let proxy = Proxy::start(&scene, "");
    let mut page = console_at(&proxy.url, "eve");
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Phone::new(&scene.core, name));
    [&mut alice, &mut bob].into_iter().for_each(|phone| phone.own.formats[0].octet_aligned = false);
    alice.calls(emergency(true), &[], &[&bob]);
    page.clicks("button", "Join the call");
    page.shows(".talk", "Call of Station 1 · Nobody is talking");
    page.shows("[aria-label='In the call']", "Eve Eide");

    bob.takes_the_floor();
    page.shows(".talk", "Bob Berg is talking");
    page.shows(&panel("Call"), "Bob Berg is talking");
    page.is_accessible("call");
    bob.floor(Kind::Release);
    page.shows(".talk", "Nobody is talking");
    bob.says_mayday();
    page.finds("heardEnergy > 100");
    page.shows("[aria-label=Recordings] li:first-child", "Bob Berg");
    page.clicks("button", "Replay");
    page.finds("(it => it.duration > 1 && it.currentTime > 0)(document.querySelector('audio'))");

    scene.stack.kill(&["api"]);
    page.shows(".talk", "Connecting again");
    scene.stack.start(&["api"]);
    page.shows(".talk", "Nobody is talking");
    talks_to(&mut page, &bob);
    page.clicks("button", "Leave");
    page.lacks("[aria-label='In the call']", "Eve Eide");
}

#[test]
fn a_dispatcher_calls_one_person_and_is_told_when_that_fails_or_ends() {
    let scene = start();
    scene.send("bob", raise()).is_ok();
    let (mut page, [mut bob]) = (console(&scene, "eve"), scene.phones(["bob"]));
    bob.own.formats[0].octet_aligned = false;
    page.clicks("button", "Call Bob Berg");
    bob.rings().answer(486);
    page.shows(".talk", "The call has failed");

    page.clicks("button", "Call Bob Berg");
    bob.answers(Info::new().session_type("private"));
    page.shows(".talk", "Call with Bob Berg · Nobody is talking");
    page.clicks("nav a", "Readiness");
    talks_to(&mut page, &bob);
    bob.releases();
    page.shows(".talk", "The call has ended");

    // Without the permission for a private call, it is an adhoc one.
    scene.stack.import(
        &json!({"users": [merged(user("bob", &["adhoc-group-call-participation"]), json!({"name": "Bob Berg"}))]}),
    );
    until("the change is known", || (scene.send("bob", raise()).status == 403).then_some(()));
    page.clicks("nav a", "Incidents");
    page.clicks("button", "Call Bob Berg");
    bob.answers(Info::new().session_type("adhoc"));
    page.clicks("button", "Leave");

    scene.send("alice", raise().request_uri(&group("other"))).is_ok();
    page.shows(".alarm", MARKUP);
    page.clicks(".alarm button", "Show");
    page.clicks("button", "Start a call");
    page.shows(".talk", "you are not a member of its group");
}

#[test]
fn a_dispatcher_opens_the_microphone_of_someone_who_is_down_and_that_is_on_record() {
    let scene = start();
    let (mut page, [mut bob, carol]) = (console(&scene, "eve"), scene.phones(["bob", "carol"]));
    bob.own.formats[0].octet_aligned = false;
    scene.send("bob", raise()).is_ok();
    page.clicks("button", "Listen in…");
    page.clicks(&format!("{DIALOG} button"), "Listen");
    bob.answers(Info::new().session_type("ambient-listening").calling_user_id(id("eve")));
    page.shows(".talk", "Listening to Bob Berg · Their microphone is open");
    page.lacks("button", "Hold to talk");
    bob.says_mayday();
    page.finds("heardEnergy > 100");
    page.shows(".timeline", "Listened in on by Eve Eide");
    page.clicks("button", "Leave");
    bob.is_hung_up_on();

    let [bob] = scene.phones(["bob"]);
    bob.calls(emergency(false), &[], &[&carol]);
    page.clicks("button", "Open their microphone…");
    page.is_accessible("microphone");
    page.clicks(&format!("{DIALOG} button"), "Open it");
    scene.gets("bob", Info::new().req_type(tocsin_mcptt::info::FLOOR_REQUEST_TRIGGER).calling_group_id(group("crew")));
    page.shows(".timeline", "Microphone opened from afar by Eve Eide");
}
