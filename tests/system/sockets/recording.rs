//! Recordings, and WAV files in the terminal client.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use tocsin_mcptt::Info;

use super::*;
use crate::group_calls::emergency;

fn recording(which: &str) -> (Scene, Idms) {
    let (idms, directory) = (Idms::new(), Scene::calls_directory(json!({})));
    let mut scene = Scene::with(";transport=tcp", &directory, &[("TOCSIN_RECORDING", which)]);
    idms.settings().iter().for_each(|(name, value)| scene.stack.set(name, value));
    scene.stack.start(&["determination", "media", "api"]);
    (scene, idms)
}

fn fetch(scene: &Scene, recording: &Value, token: &str) -> (u16, Vec<u8>) {
    Runtime::new().unwrap().block_on(async {
        let url = format!("{}/v1/recordings/{}", scene.stack.url("api"), recording["id"].as_str().unwrap());
        let response =
            reqwest::Client::builder().no_proxy().build().unwrap().get(url).bearer_auth(token).send().await.unwrap();
        (response.status().as_u16(), response.bytes().await.unwrap().into())
    })
}

fn ordinary() -> Info {
    Info::new().session_type("prearranged").request_uri(&group("crew"))
}

#[test]
fn an_urgent_burst_is_in_its_incidents_record_and_listening_needs_a_right_and_is_audited() {
    let (scene, idms) = recording("urgent");
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(ordinary(), &[], &[&bob]);
    bob.says_mayday();
    alice.reinvites(emergency(true), &[]).is_ok();
    bob.answers(Info::new());
    alice.says_mayday();
    let kept = scene.sees("/v1/recordings", json!({"user": id("alice"), "group": group("crew"), "missing": null}));
    assert_eq!(scene.stack.count("recordings"), 1);
    let listed = |filter: &str| scene.stack.get("api", &format!("/v1/recordings?{filter}")).body["items"].take();
    assert_eq!(listed(&format!("call={}&group={}", kept["call"].as_str().unwrap(), group("crew"))), json!([kept]));
    assert_eq!(listed(&format!("group={}", group("other"))), json!([]));

    let incident = scene.sees("/v1/alerts", json!({"originator": id("alice")}));
    let report = |format| {
        scene.stack.get("api", &format!("/v1/alerts/{}/report?format={format}", incident["id"].as_str().unwrap()))
    };
    assert_eq!(report("json").body["calls"][0]["recordings"], json!([kept]));
    assert!(["csv", "html"].iter().all(|format| report(format).text.contains(kept["id"].as_str().unwrap())));

    let token = |scope| idms.token_with("bob", json!({"scope": scope}));
    assert_eq!(fetch(&scene, &kept, &token("tocsin:dispatch")).0, 403);
    is_mayday(&sound_of(&fetch(&scene, &kept, &token("tocsin:listen")).1, 16_000), 16_000);
    scene.sees("/v1/audit", json!({"action": "recording_played", "actor": id("bob"), "subject": group("crew")}));

    scene.stack.sql("UPDATE recordings SET (speech, missing) = (NULL, 'all of it') RETURNING ''");
    assert_eq!(fetch(&scene, &kept, TOKEN).0, 410);
    assert!(report("json").body["timeline"].as_array().unwrap().iter().any(|it| it["action"] == "recording_missing"));
}

#[test]
fn speech_goes_on_while_the_store_is_away_and_is_kept_afterwards_until_it_is_old() {
    let (mut scene, _) = recording("all");
    let [alice, bob] = ["alice", "bob"].map(|name| Phone::new(&scene.core, name));
    alice.calls(ordinary(), &[], &[&bob]);
    std::thread::sleep(QUIET);
    scene.stack.kill(&["controlling"]);
    alice.says_mayday();
    bob.hears_mayday();
    scene.stack.start(&["controlling"]);
    until("it is stored", || (scene.stack.count("recordings WHERE missing IS NULL") == 1).then_some(()));

    scene.stack.kill(&["controlling"]);
    scene.stack.sql("INSERT INTO recordings SELECT '00000000-0001-7000-8000-000000000000', group_id, call, 'old', at, until FROM recordings RETURNING ''");
    scene.stack.set("TOCSIN_RETENTION_DAYS", "30");
    scene.stack.start(&["controlling"]);
    until("the old one is gone", || {
        (scene.stack.sql("SELECT talker::text FROM recordings") == [id("alice").as_str()]).then_some(())
    });
}

#[test]
fn the_terminal_client_sends_and_records_wav_files_and_by_default_no_call_is_recorded() {
    let mut stack = Stack::prepare(&Scene::calls_directory(json!({})));
    stack.start(&["edge", "participating", "controlling", "media"]);
    let edge = stack.sip("edge").to_string();
    let client = |name: &str, arguments: &[&str]| {
        stack
            .command(&[&["client", "--server", &edge, "--user", name, "--identity", &public(name)], arguments].concat())
    };
    std::fs::write(
        stack.folder().join("said.wav"),
        ffmpeg(MAYDAY, "-f wav -ar 44100 -af pan=stereo|c0=c0|c1=c0 -c:a pcm_s16le"),
    )
    .unwrap();
    let mut bob = Running(client("bob", &["listen", "--record", "heard.wav"]).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(bob.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("Listening"));
    let output = client("alice", &["call", "crew", "--emergency", "--send", "said.wav"]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    std::thread::sleep(QUIET);
    is_mayday(&sound_of(&std::fs::read(stack.folder().join("heard.wav")).unwrap(), 16_000), 16_000);
    assert_eq!(stack.count("recordings"), 0);
}
