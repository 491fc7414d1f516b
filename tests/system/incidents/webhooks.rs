//! Webhooks, with npm's `standardwebhooks` as the judge of their signatures.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::mpsc::{self, channel};

use serde_json::{Value, json};

use super::start;
use crate::harness::*;

const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
const JUDGE: &str = r#"
    const { secret, body, headers } = JSON.parse(require("fs").readFileSync(0, "utf8"));
    const webhook = new (require("standardwebhooks").Webhook)(secret);
    const takes = (body) => { try { return Boolean(webhook.verify(body, headers)); } catch { return false; } };
    console.log(takes(body), takes(body + " "));"#;

struct Post {
    path: String,
    headers: HashMap<String, String>,
    body: String,
    status: u16,
}

/// It answers with `status`, and with 0 not at all.
struct Receiver {
    url: String,
    status: Arc<AtomicU16>,
    posts: mpsc::Receiver<Post>,
}

impl Receiver {
    fn listen(status: u16) -> Self {
        let (listener, status, (sender, posts)) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicU16::new(status)), channel());
        let (url, answer) = (format!("http://{}/hook?key=hush", listener.local_addr().unwrap()), status.clone());
        std::thread::spawn(move || {
            let mut unanswered = Vec::new();
            for mut stream in listener.incoming().map(|it| BufReader::new(it.unwrap())) {
                let head =
                    Vec::from_iter(stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
                let headers = HashMap::<String, String>::from_iter(
                    head.iter().filter_map(|it| it.split_once(": ")).map(|(a, b)| (a.into(), b.into())),
                );
                let Some(length) = headers.get("content-length") else { continue };
                let (mut body, status) = (String::new(), answer.load(Ordering::Relaxed));
                stream.by_ref().take(length.parse().unwrap()).read_to_string(&mut body).unwrap();
                let _ = sender.send(Post { path: head[0].split(' ').nth(1).unwrap().into(), headers, body, status });
                match status {
                    0 => unanswered.push(stream),
                    _ => {
                        _ = write!(
                            stream.get_mut(),
                            "HTTP/1.1 {status} X\r\nLocation: /moved\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
                        )
                    }
                }
            }
        });
        Self { url, status, posts }
    }

    fn answers(&self, status: u16) {
        self.status.store(status, Ordering::Relaxed);
    }

    fn next(&self) -> Post {
        self.posts.recv_timeout(PATIENCE).unwrap()
    }

    /// The next that it has answered with 200.
    fn takes(&self) -> (Post, Value) {
        let post = std::iter::repeat_with(|| self.next())
            .inspect(|it| assert_eq!(it.path, "/hook?key=hush"))
            .find(|it| it.status == 200)
            .unwrap();
        let event = serde_json::from_str(&post.body).unwrap();
        (post, event)
    }
}

fn judges(post: &Post) -> String {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("standardwebhooks");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join("judge.js"), JUDGE).unwrap();
    if !folder.join("node_modules/standardwebhooks").exists() {
        filter(&folder, "npm install --prefix . --ignore-scripts --no-audit standardwebhooks@1.4.2", b"");
    }
    let input = json!({"secret": SECRET, "body": post.body, "headers": post.headers}).to_string();
    String::from_utf8(filter(&folder, "node judge.js", input.as_bytes())).unwrap()
}

#[test]
fn events_are_signed_kept_in_order_across_a_crash_and_wait_for_no_other_receiver() {
    let (mut scene, [pager, stuck, closures]) = (start(), [307, 0, 200].map(Receiver::listen));
    [raise(), cancel()].into_iter().for_each(|info| scene.send("bob", info).is_ok());
    let entry = |id: &str, to: &Receiver| json!({"id": id, "url": to.url, "secret": SECRET});
    let only_closures = merged(entry("closures", &closures), json!({"events": ["alert.closed"]}));
    scene.stack.import(&json!({"webhooks": [entry("pager", &pager), entry("stuck", &stuck), only_closures]}));

    scene.alice_alerts();
    let (refused, alert) = (pager.next(), scene.incident(json!({"originator": id("alice")})));
    stuck.next();
    scene.does("bob", &alert, "acknowledgement", json!({})).has(200, json!({}));
    scene.send("alice", cancel()).is_ok();
    scene.does("bob", &alert, "closure", json!({"outcome": "real", "text": "Søk <b>"})).has(200, json!({}));
    assert!(holds(&closures.takes().1, &json!({"type": "alert.closed", "data": {"outcome": "real"}})));
    let status = until("it shows as failing", || {
        Some(scene.stack.get("api", "/v1/webhooks/pager/status").body).filter(|it| it["failing_since"].is_string())
    });
    assert!(status["last_error"].as_str().unwrap().contains("307"), "{status}");

    scene.stack.kill(&["api"]);
    pager.answers(200);
    scene.stack.sql("UPDATE webhook_cursors SET due_at = now() RETURNING ''");
    scene.stack.start(&["api", "api-2"]);
    let taken = [(); 5].map(|()| pager.takes());
    let types = ["alert.raised", "alert.taken", "alert.cancelled", "alert.noted", "alert.closed"];
    assert_eq!(taken.each_ref().map(|(_, event)| event["type"].as_str().unwrap()), types);
    assert!(taken.iter().all(|(_, event)| event["data"]["id"] == alert["id"]));
    assert_eq!((&taken[0].0.headers["webhook-id"], &taken[0].0.body), (&refused.headers["webhook-id"], &refused.body));
    assert_eq!((&taken[3].1["record"]["detail"], judges(&taken[3].0).trim()), (&json!("Søk <b>"), "true false"));
    assert!(pager.posts.recv_timeout(QUIET).is_err() && !scene.stack.log("api").contains("hush"));
}

#[test]
fn a_secret_is_never_shown_and_a_receiver_that_is_gone_waits_until_it_is_put_again() {
    let (scene, receiver, path) = (start(), Receiver::listen(410), "/v1/webhooks/Pager");
    let entry = json!({"url": receiver.url, "secret": SECRET});
    for (field, value) in [
        ("secret", json!("whsec_c2hvcnQ=")),
        ("secret", json!(null)),
        ("url", json!("ftp://host/")),
        ("events", json!(["all"])),
    ] {
        let reply = scene.put(path, merged(entry.clone(), json!({field: value})));
        assert!(reply.status == 400 && reply.body["field"] == field && !reply.text.contains("c2hvcnQ"), "{reply:?}");
    }
    let replies = [scene.put(path, entry), scene.stack.get("api", "/v1/webhooks"), scene.stack.get("api", "/v1/audit")];
    assert!(
        replies.iter().all(|reply| reply.text.contains("pager") && !reply.text.contains(&SECRET[6..])),
        "{replies:?}"
    );

    scene.alice_alerts();
    until("it has stopped", || {
        (scene.stack.get("api", &format!("{path}/status")).body["stopped"] == true).then_some(())
    });
    receiver.answers(200);
    scene.put(path, json!({"url": receiver.url})).has(200, json!({}));
    assert_eq!(receiver.takes().1["type"], "alert.raised");
    assert!(scene.stack.succeeds(&["directory", "export"]).contains(SECRET));

    assert_eq!(scene.stack.call("api", "DELETE", path, b"").status, 204);
    scene.send("alice", cancel()).is_ok();
    assert!(receiver.posts.recv_timeout(QUIET).is_err());
}
