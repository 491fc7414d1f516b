//! TLS towards SIP peers, PostgreSQL and NATS.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use tocsin::local::Nats;
use tocsin_sip::{Config, Endpoint, Request, Response, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::harness::*;

const NEW_KEY: &str = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";

/// Writes NAME.pem and NAME.key. Without an issuer, it is an authority.
pub fn certify(folder: &Path, name: &str, issued: Option<(&str, &str)>) {
    let more = issued.map_or(String::new(), |(issuer, names)| {
        format!("-CA {issuer}.pem -CAkey {issuer}.key -addext basicConstraints=CA:false -addext subjectAltName={names}")
    });
    filter(folder, &format!("{NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"), b"");
}

/// The status line of the answer, or nothing if the handshake fails.
fn over_openssl(scene: &Scene, port: u16, identity: Option<&str>, request: &Request) -> String {
    let mut command = Command::new("openssl");
    command.args([
        "s_client",
        "-quiet",
        "-verify_return_error",
        "-CAfile",
        "ca.pem",
        "-connect",
        &format!("127.0.0.1:{port}"),
    ]);
    command.args(
        identity
            .into_iter()
            .flat_map(|name| ["-cert".into(), format!("{name}.pem"), "-key".into(), format!("{name}.key")]),
    );
    let command =
        command.current_dir(scene.stack.folder()).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut client = Running(command.spawn().expect("openssl is installed"));
    let raw = String::from_utf8(scene.core.write(request, Wire::Tcp)).unwrap().replace("SIP/2.0/TCP", "SIP/2.0/TLS");
    let _ = client.0.stdin.as_mut().unwrap().write_all(raw.as_bytes());
    BufReader::new(client.0.stdout.take().unwrap()).lines().next().map(Result::unwrap).unwrap_or_default()
}

#[test]
fn a_certificate_makes_a_peer_trusted_for_what_its_name_is_listed_for() {
    let (mut scene, port) = (Scene::start(), free_port());
    let folder = &scene.stack.folder().to_owned();
    ["ca", "forger"].iter().for_each(|name| certify(folder, name, None));
    for (name, issuer, names) in [
        ("edge", "ca", "IP:127.0.0.1"),
        ("core", "ca", "DNS:scscf.example.org"),
        ("partner", "ca", "DNS:gw.partner.example"),
        ("other", "ca", "DNS:*.example.org"),
        ("forged", "forger", "DNS:scscf.example.org"),
    ] {
        certify(folder, name, Some((issuer, names)));
    }
    let listen = format!("127.0.0.1:{port}");
    for (name, value) in [
        ("TRUSTED", "none"),
        ("TLS_LISTEN", &listen),
        ("TLS_CERT", "edge.pem"),
        ("TLS_KEY", "edge.key"),
        ("TLS_CA", "ca.pem"),
    ] {
        scene.stack.set(&format!("TOCSIN_SIP_{name}"), value);
    }
    scene.stack.set("TOCSIN_SIP_TLS_TRUSTED", "SCSCF.example.org, gw.partner.example=partner.example");
    scene.stack.start(&["edge-2"]);
    let status = |identity, sender| over_openssl(&scene, port, identity, &message(sender, &[info_part(&raise())]));
    for identity in [None, Some("other"), Some("partner")] {
        assert!(status(identity, "alice").starts_with("SIP/2.0 403"), "{identity:?}");
    }
    assert_eq!(status(Some("forged"), "alice"), "");
    assert!(status(Some("partner"), "sip:zoe@partner.example").starts_with("SIP/2.0 404"));
    scene.nothing_more_for(&["bob"]);
    assert_eq!(status(Some("core"), "alice"), "SIP/2.0 200 OK");
    scene.gets("bob", alert_of("alice"));

    // Renewed files are taken up without a restart.
    certify(folder, "ca", None);
    [("edge", "IP:127.0.0.1"), ("core", "DNS:scscf.example.org")]
        .iter()
        .for_each(|(name, names)| certify(folder, name, Some(("ca", names))));
    until("the new certificates work", || (status(Some("core"), "alice") == "SIP/2.0 200 OK").then_some(()));
}

#[test]
fn requests_go_over_tls_with_our_certificate_and_only_to_a_core_that_has_its_name() {
    let (mut scene, port) = (Scene::start(), free_port());
    let folder = &scene.stack.folder().to_owned();
    certify(folder, "ca", None);
    [("edge", "DNS:edge.example.org"), ("core", "DNS:wrong.example.org")]
        .iter()
        .for_each(|(name, names)| certify(folder, name, Some(("ca", names))));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut config = Config::new(([127, 0, 0, 1], 0).into());
    (config.trusts, config.trusted_names) = (Box::new(|_| false), vec!["edge.example.org".into()]);
    (config.tls.identity, config.tls.authorities) =
        (Some((folder.join("core.pem"), folder.join("core.key"))), Some(folder.join("ca.pem")));
    config.tls_listen = Some(([127, 0, 0, 1], port).into());
    let (_core, mut requests) = runtime.block_on(async { Endpoint::bind(config).unwrap() });

    scene.stack.kill(&["edge"]);
    for (name, value) in [
        ("CORE", &*format!("sips:localhost:{port}")),
        ("TLS_CERT", "edge.pem"),
        ("TLS_KEY", "edge.key"),
        ("TLS_CA", "ca.pem"),
    ] {
        scene.stack.set(&format!("TOCSIN_SIP_{name}"), value);
    }
    scene.stack.start(&["edge"]);
    scene.send("alice", raise()).is_ok();
    until("the name is found wrong", || {
        scene.stack.log("edge").contains("certificate not valid for name").then_some(())
    });
    assert!(requests.is_empty());

    certify(folder, "core", Some(("ca", "DNS:localhost")));
    for _ in ["alice", "bob", "carol"] {
        let incoming =
            runtime.block_on(async { tokio::time::timeout(PATIENCE, requests.recv()).await }).unwrap().unwrap();
        let via = incoming.request.headers.get("Via").unwrap();
        assert!(via.starts_with("SIP/2.0/TLS ") && incoming.responder.transport() == Transport::Tls, "{via}");
        incoming.responder.respond(&Response::new(200));
    }
    scene.outbox_drains();
}

/// Not every build of PostgreSQL has TLS, so this ends it in front of the server, as a pooler does.
async fn postgres_front(listener: tokio::net::TcpListener, folder: std::path::PathBuf, behind: String) {
    let chain = vec![CertificateDer::from_pem_file(folder.join("server.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(folder.join("server.key")).unwrap();
    let config =
        ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into()).with_safe_default_protocol_versions();
    let config = config.unwrap().with_no_client_auth().with_single_cert(chain, key);
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
    loop {
        let (mut stream, acceptor, behind) = (listener.accept().await.unwrap().0, acceptor.clone(), behind.clone());
        tokio::spawn(async move {
            stream.read_u64().await?;
            stream.write_u8(b'S').await?;
            tokio::io::copy_bidirectional(
                &mut acceptor.accept(stream).await?,
                &mut tokio::net::TcpStream::connect(behind).await?,
            )
            .await
        });
    }
}

#[test]
fn postgresql_and_nats_are_reached_over_tls_with_credentials() {
    let (mut stack, runtime) = (Stack::prepare(&directory()), tokio::runtime::Runtime::new().unwrap());
    let folder = &stack.folder().to_owned();
    ["ca", "forger"].iter().for_each(|name| certify(folder, name, None));
    ["server", "client"].iter().for_each(|name| certify(folder, name, Some(("ca", "DNS:localhost"))));

    let plain = stack.settings["TOCSIN_DATABASE_URL"].clone();
    let (login, behind) = plain.trim_end_matches("/postgres").split_once('@').unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!(
        "{login}@localhost:{}/postgres?sslmode=verify-full&sslrootcert=",
        listener.local_addr().unwrap().port()
    );
    runtime.spawn(postgres_front(listener, folder.clone(), behind.into()));
    stack.set("TOCSIN_DATABASE_URL", &format!("{url}forger.pem"));
    assert!(String::from_utf8(stack.run(&["migrate"]).stderr).unwrap().contains("certificate"));
    stack.set("TOCSIN_DATABASE_URL", &format!("{url}ca.pem"));

    let path = |name: &str| folder.join(name).display().to_string();
    let secured = [
        "--tlsverify",
        "--tlscert",
        &path("server.pem"),
        "--tlskey",
        &path("server.key"),
        "--tlscacert",
        &path("ca.pem"),
    ];
    let nats = Nats::start_with(
        folder,
        Some(free_port()),
        &[&secured[..], &["--user", "tocsin", "--pass", "p@ss/word"]].concat(),
    )
    .unwrap();
    stack.set("TOCSIN_NATS_URL", &format!("nats://tocsin:p%40ss%2Fword@localhost:{}", nats.port()));
    stack.set("TOCSIN_NATS_CA", "ca.pem");
    stack.launch("controlling-2");
    until("NATS refuses it", || stack.log("controlling-2").contains("trouble with NATS").then_some(()));
    stack.kill(&["controlling-2"]);
    stack.set("TOCSIN_NATS_CERT", "client.pem");
    stack.set("TOCSIN_NATS_KEY", "client.key");
    stack.start(&["controlling"]);
    assert!(!stack.log("controlling").contains("word"));

    // A file that is renewed counts without a restart.
    std::fs::copy(folder.join("forger.pem"), folder.join("renewed.pem")).unwrap();
    stack.set("TOCSIN_DATABASE_URL", &format!("{url}renewed.pem"));
    stack.launch("participating");
    until("the old file fails", || stack.log("participating").contains("certificate").then_some(()));
    std::fs::copy(folder.join("ca.pem"), folder.join("renewed.pem")).unwrap();
    stack.start(&[]);
}
