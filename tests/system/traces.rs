//! Spans as they arrive at an OTLP receiver.

use std::collections::{HashMap, HashSet};
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::harness::*;
use crate::secure_transport::certify;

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
        let take = async move |headers: axum::http::HeaderMap, body: axum::body::Bytes| {
            let mut plain = Vec::new();
            match headers.contains_key("content-encoding") {
                true => _ = flate2::read::GzDecoder::new(&body[..]).read_to_end(&mut plain).unwrap(),
                false => plain.extend(body),
            }
            let resources = ExportTraceServiceRequest::decode(&plain[..]).unwrap().resource_spans;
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

/// Rotel, which passes on to a [`Receiver`] what it has taken. It has no TLS of its own, so nginx stands in front for that.
struct Collector {
    receiver: Receiver,
    folder: TempDir,
    /// By protocol: the plain port, and one that asks for a client's certificate.
    ports: HashMap<&'static str, [u16; 2]>,
    _servers: [Running; 2],
}

impl Collector {
    fn start() -> Self {
        let (receiver, folder) = (Receiver::start(), open_folder());
        let [grpc, secure_grpc, http, secure_http] = [(); 4].map(|()| free_port());
        certify(folder.path(), "ca", None);
        for name in ["server", "client"] {
            certify(folder.path(), name, Some(("ca", "IP:127.0.0.1")));
        }
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {it};"));
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{
                 access_log off; {}
                 ssl_certificate server.pem; ssl_certificate_key server.key; ssl_client_certificate ca.pem; ssl_verify_client on;
                 server {{ listen 127.0.0.1:{secure_grpc} ssl http2; location / {{ grpc_pass 127.0.0.1:{grpc}; }} }}
                 server {{ listen 127.0.0.1:{secure_http} ssl; location / {{ proxy_pass http://127.0.0.1:{http}; }} }}
             }}",
            temporary.concat()
        );
        std::fs::write(folder.path().join("nginx.conf"), settings).unwrap();
        let commands = [
            format!(
                "rotel start --otlp-grpc-endpoint 127.0.0.1:{grpc} --otlp-http-endpoint 127.0.0.1:{http} --exporter otlp \
                 --otlp-exporter-protocol http --otlp-exporter-endpoint {}",
                receiver.url
            ),
            format!("nginx -e stderr -p {} -c nginx.conf", folder.path().display()),
        ];
        let _servers = commands.map(|line| {
            let words = Vec::from_iter(line.split_whitespace());
            Running(Command::new(words[0]).args(&words[1..]).stdout(Stdio::null()).spawn().unwrap())
        });
        for port in [grpc, secure_grpc, http, secure_http] {
            until("the collector listens", || TcpStream::connect(("127.0.0.1", port)).ok());
        }
        let ports = [("grpc", [grpc, secure_grpc]), ("http/protobuf", [http, secure_http])].into();
        Self { receiver, folder, ports, _servers }
    }

    /// Each of the `files` is given as the end of its variable's name, and its own name.
    fn scene(&self, protocol: &str, files: &[(&str, &str)]) -> Scene {
        let (scheme, port) = if files.is_empty() { ("http", 0) } else { ("https", 1) };
        let url = format!("{scheme}://127.0.0.1:{}", self.ports[protocol][port]);
        let files = files.iter().map(|(name, file)| (*name, self.folder.path().join(file).display().to_string()));
        let own = [("ENDPOINT", url), ("PROTOCOL", protocol.into()), ("COMPRESSION", "gzip".into())].into_iter();
        let own = Vec::from_iter(own.chain(files).map(|(name, value)| (format!("OTEL_EXPORTER_OTLP_{name}"), value)));
        let own = own.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        Scene::with(";transport=tcp", &directory(), &Vec::from_iter(own.chain([("OTEL_BSP_SCHEDULE_DELAY", "50")])))
    }
}

#[test]
fn a_real_collector_gets_an_alerts_trace_by_either_protocol_with_and_without_certificates() {
    let collector = Collector::start();
    let certificates =
        [("CERTIFICATE", "ca.pem"), ("CLIENT_CERTIFICATE", "client.pem"), ("TRACES_CLIENT_KEY", "client.key")];
    for protocol in ["grpc", "http/protobuf"] {
        for files in [&[][..], &certificates] {
            let scene = collector.scene(protocol, files);
            scene.alice_alerts();
            collector.receiver.has_connected(&scene, 2);
        }
    }
}

#[test]
fn trouble_with_certificates_is_logged_and_stops_no_alert() {
    let collector = Collector::start();
    for (files, cause) in [
        (&[("CERTIFICATE", "missing.pem")][..], "missing.pem"),
        (&[("CLIENT_KEY", "client.key")], "go together"),
        // The system's authorities do not know the server.
        (&[("CLIENT_CERTIFICATE", "client.pem"), ("CLIENT_KEY", "client.key")], "UnknownIssuer"),
    ] {
        let scene = collector.scene("grpc", files);
        scene.alice_alerts();
        until(cause, || scene.stack.log("controlling").contains(cause).then_some(()));
    }
    assert!(collector.receiver.spans.lock().is_empty());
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
