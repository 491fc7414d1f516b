//! The audit trail: its records, its exports, its stream and its end.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::*;
use crate::operator_api::with_api;

/// Each event's ID and record.
pub fn follow(stack: &Stack, name: &str, header: &str) -> impl Iterator<Item = (String, Value)> + use<> {
    let mut stream = TcpStream::connect(stack.url(name).trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET /v1/events HTTP/1.0\r\nAuthorization: Bearer {TOKEN}\r\n{header}\r\n").unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("200"));
    let mut id = String::new();
    lines.take(1000).filter_map(move |line| {
        line.strip_prefix("id: ").into_iter().for_each(|text| id = text.into());
        Some((id.clone(), serde_json::from_str(line.strip_prefix("data: ")?).unwrap()))
    })
}

#[test]
fn the_trail_says_who_did_what_and_who_was_refused_and_its_exports_keep_text_as_text() {
    let scene = with_api(&[]);
    scene.alice_alerts();
    assert_eq!(scene.send("carol", raise()).status, 403);
    scene.send("bob", cancel().originated_by(id("alice"))).is_ok();
    let crew = scene.items(&format!("/v1/audit?subject={}", group("crew")));
    let told: Vec<Value> =
        crew.iter().map(|record| json!([record["action"], record["actor"], record["via"]])).collect();
    let expected = [("alert_cancelled", "bob"), ("refused", "carol"), ("alert_raised", "alice")];
    assert_eq!(told[..3], expected.map(|(action, name)| json!([action, id(name), "sip"])));

    let square = json!({"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 0]]]});
    let body = json!({"geometry": square}).to_string();
    scene.stack.call("api", "PUT", "/v1/areas/=1+1", body.as_bytes()).has(200, json!({}));
    scene.stack.sql(
        "INSERT INTO audit (action, actor, via, subject, detail) SELECT 'refused', '@SUM(A1)', 'sip', '', E'\"a\",\\nb'
         FROM generate_series(1, 4500) RETURNING ''",
    );
    let (sheet, count) = (scene.stack.get("api", "/v1/audit/export").text, scene.stack.count("audit"));
    let rows: Vec<_> = csv::Reader::from_reader(sheet.as_bytes()).into_records().map(Result::unwrap).collect();
    assert_eq!((rows.len(), &rows[count - 1][2], &rows[count - 1][6]), (count, "'@SUM(A1)", "\"a\",\nb"));
    assert!(rows.iter().flatten().all(|cell| !cell.starts_with(['=', '@'])));
    let records = scene.stack.get("api", "/v1/audit/export?format=json").body;
    assert_eq!((records.as_array().unwrap().len(), &records[count - 1]["actor"]), (count, &json!("@SUM(A1)")));
    assert_eq!(scene.stack.get("api", "/v1/audit/export?format=json&from=2999-01-01T00:00:00Z").body, json!([]));
}

#[test]
fn the_stream_resumes_on_another_replica_without_a_gap() {
    let mut scene = with_api(&[]);
    scene.stack.start(&["api-2"]);
    let mut events = follow(&scene.stack, "api", "");
    scene.send("alice", raise()).is_ok();
    let (last, _) = events.find(|(_, record)| record["action"] == "alert_raised").unwrap();
    scene.stack.kill(&["api"]);
    scene.send("alice", cancel()).is_ok();
    let events = follow(&scene.stack, "api-2", &format!("Last-Event-ID: {last}\r\n"));
    scene.send("bob", raise()).is_ok();
    let records = events.filter(|(_, record)| record["action"] != "delivery_progressed");
    let told: Vec<Value> = records.take(2).map(|(_, record)| json!([record["action"], record["actor"]])).collect();
    assert_eq!(told, [json!(["alert_cancelled", id("alice")]), json!(["alert_raised", id("bob")])]);
    scene.stack.get("api-2", "/v1/events?cursor=999999").names(409, "cursor");
}

#[test]
fn what_is_older_than_the_retention_goes_but_never_an_alert_that_stands() {
    let mut scene = with_api(&[("TOCSIN_RETENTION_DAYS", "30")]);
    for (name, info) in [("alice", raise()), ("alice", cancel()), ("bob", raise())] {
        scene.send(name, info).is_ok();
    }
    scene.outbox_drains();
    // An ID starts with its time.
    let old = |column: &str| format!("{column} = overlay({column}::text PLACING '0180' FROM 1)::uuid");
    for change in [
        format!(
            "alerts SET {}, raised_at = raised_at - interval '31 days', cancelled_at = cancelled_at - interval '31 days'",
            old("id")
        ),
        format!("handling SET {}, state = 'closed'", old("incident_id")),
        format!("deliveries SET {}", old("alert_id")),
        format!("audit SET {}, at = at - interval '31 days'", old("alert_id")),
    ] {
        scene.stack.sql(&format!("UPDATE {change} RETURNING ''"));
    }
    for info in [raise(), cancel()] {
        scene.send("alice", info).is_ok();
    }
    scene.stack.kill(&["controlling"]);
    scene.stack.start(&["controlling"]);
    until("the old alert is removed", || (scene.stack.count("alerts") == 2).then_some(()));
    scene.sees("/v1/alerts", json!({"originator": id("bob"), "state": "active", "delivered": 2}));
    until("its trail is removed", || (scene.items("/v1/audit").len() == 3).then_some(()));
    assert_eq!(scene.stack.count("deliveries WHERE alert_id NOT IN (SELECT id FROM alerts)"), 0);
}
