//! Spans as they arrive at an OTLP receiver.

use std::collections::HashSet;
use std::net::TcpListener;
use std::sync::Arc;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use rustix::process::Signal;
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::harness::*;

struct Receiver {
    url: String,
    spans: Arc<Mutex<Vec<Span>>>,
    _runtime: Runtime,
}

impl Receiver {
    fn start() -> Self {
        let (runtime, spans) = (Runtime::new().unwrap(), Arc::new(Mutex::new(Vec::new())));
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (url, kept) = (format!("http://{}", listener.local_addr().unwrap()), spans.clone());
        let take = async move |body: axum::body::Bytes| {
            let resources = ExportTraceServiceRequest::decode(body).unwrap().resource_spans;
            kept.lock().extend(resources.into_iter().flat_map(|it| it.scope_spans).flat_map(|it| it.spans));
        };
        runtime.spawn(
            axum::serve(listener, axum::Router::new().route("/v1/traces", axum::routing::post(take))).into_future(),
        );
        Self { url, spans, _runtime: runtime }
    }

    fn scene(&self) -> Scene {
        Scene::adhoc(&directory(), &[("OTEL_EXPORTER_OTLP_ENDPOINT", &self.url), ("OTEL_BSP_SCHEDULE_DELAY", "50")])
    }

    /// Waits until the trace of the first alert has one root, no orphan, and a report for each of so many batches.
    fn has_connected(&self, scene: &Scene, batches: usize) {
        let trace = hex::decode(raised(scene)["trace_id"].as_str().unwrap()).unwrap();
        until("the trace is whole", || {
            let spans: Vec<Span> = self.spans.lock().iter().filter(|span| span.trace_id == trace).cloned().collect();
            let ids: HashSet<&Vec<u8>> = spans.iter().map(|span| &span.span_id).collect();
            let roots: Vec<&str> =
                spans.iter().filter(|it| !ids.contains(&it.parent_span_id)).map(|it| &*it.name).collect();
            let count = |name: &str| spans.iter().filter(|span| span.name.ends_with(name)).count();
            let is_delivered = ["edge.fan-out", "controlling.report"].iter().all(|name| count(name) >= batches);
            (roots == ["sip"] && count("postgresql") >= 2 && is_delivered).then_some(())
        });
    }
}

fn raised(scene: &Scene) -> Value {
    let log = scene.stack.log("controlling");
    serde_json::from_str(log.lines().find(|line| line.contains("alert raised")).unwrap()).unwrap()
}

#[test]
fn one_trace_leads_from_the_request_to_the_last_retry_and_logs_name_it() {
    let receiver = Receiver::start();
    let scene = receiver.scene();
    scene.core.behave("carol", Behaviour::Answers(480));
    let request = message("alice", &[info_part(&raise())]);
    scene.core.exchange(&request).is_ok();
    scene.core.missed("carol", 2);
    scene.core.behave("carol", Behaviour::Answers(200));
    scene.outbox_drains();
    // The receipt, and three attempts at the members.
    receiver.has_connected(&scene, 4);
    assert_eq!(raised(&scene)["call_id"], request.headers.get("Call-ID").unwrap());
}

#[test]
fn members_who_come_to_match_later_are_told_under_the_alerts_trace() {
    let receiver = Receiver::start();
    let scene = receiver.scene();
    let group = scene.alice_alerts_for("near:1000");
    scene.moves("bob", north(100.0));
    scene.gets("bob", adhoc(&group, true));
    receiver.has_connected(&scene, 2);
}

#[test]
fn a_collector_that_hangs_holds_up_neither_alerts_nor_shutdown() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    let settings = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", url.as_str()),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "8"),
        ("OTEL_BSP_SCHEDULE_DELAY", "10"),
    ];
    let mut scene = Scene::with(";transport=tcp", &directory(), &settings);
    for _ in 0..10 {
        scene.alice_alerts();
        scene.send("alice", cancel()).is_ok();
    }
    let process = scene.stack.processes.get_mut("controlling").unwrap();
    process.signal(Signal::TERM);
    assert!(until("it ends", || process.0.try_wait().unwrap()).success());
    silent.set_nonblocking(true).unwrap();
    silent.accept().unwrap();
}
