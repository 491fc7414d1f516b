//! Clients behind a real Kamailio, with the configuration that operators get.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process_group, setrlimit};
use serde_json::json;
use tocsin_client::{Callee, Cancellation, Client, Config, Error, Event};
use tocsin_mcptt::{Info, Permission, Urgency};
use tocsin_sip::{Request, Response, Transport};

use crate::harness::*;
use crate::two_systems::next;

/// Its workers outlive a main process that is killed alone.
struct Kamailio(Running);

impl Drop for Kamailio {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0.0), Signal::KILL);
    }
}

fn start_kamailio(stack: &mut Stack, clients: u16, internal: u16) -> Kamailio {
    // Nothing listens at the first edge.
    let edges = format!("1 sip:127.0.0.1:{};transport=tcp\n1 sip:{};transport=tcp\n", free_port(), stack.sip("edge"));
    let folder = stack.folder();
    let subscriber = |(number, name)| {
        let hash = filter(folder, "openssl md5 -r", format!("{name}:example.org:secret-{name}").as_bytes());
        format!("{number}:{name}:example.org:{}\n", String::from_utf8_lossy(&hash[..32]))
    };
    let subscribers: String = (1..).zip(["alice", "bob"]).map(subscriber).collect();
    fs::create_dir(folder.join("db")).unwrap();
    fs::write(
        folder.join("db/subscriber"),
        format!("id(int,auto) username(string) domain(string) ha1(string)\n{subscribers}"),
    )
    .unwrap();
    fs::write(folder.join("db/version"), "table_name(string) table_version(int)\nsubscriber:7\n").unwrap();
    fs::write(folder.join("edges"), edges).unwrap();
    let mut command = Command::new("kamailio");
    command.args(["-DD", "-E", "-n", "2", "-N", "2", "-Y"]).arg(folder);
    command.args(["-f", concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy/kamailio/kamailio.cfg")]);
    for definition in [
        format!("CLIENT_UDP=udp:127.0.0.1:{clients}"),
        format!("CLIENT_TCP=tcp:127.0.0.1:{clients}"),
        format!("INTERNAL_TCP=tcp:127.0.0.1:{internal}"),
        "KEEP_ALIVE_SECONDS=1".into(),
        r#"EDGE_NETWORK="127.0.0.0/8""#.into(),
        format!(r#"EDGE_LIST="{}/edges""#, folder.display()),
        format!(r#"DB_URL="text://{}/db""#, folder.display()),
    ] {
        command.args(["-A", &definition]);
    }
    let command = command
        .process_group(0)
        .stdout(std::process::Stdio::null())
        .stderr(File::create(folder.join("kamailio.log")).unwrap());
    let mut kamailio = Kamailio(Running(command.spawn().expect("kamailio is installed")));
    until("Kamailio listens", || {
        assert!(kamailio.0.0.try_wait().unwrap().is_none(), "{}", stack.log("kamailio"));
        TcpStream::connect(("127.0.0.1", internal)).ok()
    });
    kamailio
}

fn register(name: &str) -> Request {
    Request::new("REGISTER", "sip:example.org", id(name).as_str(), id(name).as_str())
}

/// Sends a request over UDP, and again with the answer to Kamailio's challenge.
fn with_password(stack: &Stack, phone: &Core, name: &str, request: impl Fn() -> Request) -> Response {
    let challenge = phone.exchange_over(&request(), Wire::Udp);
    let (asked, answered) = match challenge.status {
        401 => ("WWW-Authenticate", "Authorization"),
        _ => ("Proxy-Authenticate", "Proxy-Authorization"),
    };
    let nonce = challenge.headers.get(asked).unwrap().split("nonce=\"").nth(1).unwrap().split('"').next().unwrap();
    let md5 = |text: String| {
        String::from_utf8_lossy(&filter(stack.folder(), "openssl md5 -r", text.as_bytes())[..32]).into_owned()
    };
    let Request { method, uri, .. } = request();
    let secret = md5(format!("{name}:example.org:secret-{name}"));
    let proof = md5(format!("{secret}:{nonce}:{}", md5(format!("{method}:{uri}"))));
    let answer =
        format!(r#"Digest username="{name}", realm="example.org", nonce="{nonce}", uri="{uri}", response="{proof}""#);
    phone.exchange_over(&request().with_header(answered, answer), Wire::Udp)
}

#[test]
fn with_5000_tcp_clients_kamailio_still_notifies_keeps_a_nat_open_and_records_its_route() {
    let mut directory = directory();
    (0..2).for_each(|index| directory["users"][index]["public_identity"] = directory["users"][index]["id"].clone());
    let (mut stack, clients, internal) = (Stack::prepare(&directory), free_port(), free_port());
    stack.set("TOCSIN_SIP_CORE", &format!("sip:127.0.0.1:{internal};transport=tcp"));
    stack.start(&["edge", "participating", "controlling"]);
    let _kamailio = start_kamailio(&mut stack, clients, internal);
    let mut phone = Core::listen("127.0.0.1", true);
    phone.edge = ([127, 0, 0, 1], clients).into();

    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let connect = |_| {
        let mut stream = TcpStream::connect(phone.edge).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&phone.write(&register("alice"), Wire::Tcp)).unwrap();
        let mut start = [0; 11];
        stream.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"SIP/2.0 401");
        stream
    };
    let _crowd: Vec<TcpStream> = (0..5000).map(connect).collect();

    let (bob, contact) = (id("bob"), format!("<sip:bob@{}>", phone.address));
    with_password(&stack, &phone, "bob", || register("bob").with_header("Contact", &contact)).is_ok();
    with_password(&stack, &phone, "alice", || message(id("alice").as_str(), &[info_part(&raise())])).is_ok();
    phone.take(bob.as_str(), "MESSAGE", &alert_of("alice"));
    until("bob is pinged", || phone.everything().into_iter().find(|(_, raw)| raw.starts_with(b"OPTIONS ")));
    let subscription = || {
        let request = request("SUBSCRIBE", PARTICIPATING, bob.as_str(), &[]);
        request.with_header("Event", "presence").with_header("Contact", &contact)
    };
    with_password(&stack, &phone, "bob", subscription).is_ok();
    let notify = phone.take(bob.as_str(), "NOTIFY", &Info::new());
    assert!(notify.header("Record-Route").contains(&format!("127.0.0.1:{clients}")));
}

#[test]
fn clients_register_authorise_affiliate_alert_call_and_cancel_through_kamailio() {
    let users = ["alice", "bob"].map(|name| json!({"id": id(name), "allow": Permission::ALL}));
    let crew = json!({"id": group("crew"), "allow": ["emergency-alert", "emergency-call"], "members": [id("alice"), id("bob")]});
    let mut stack = Stack::prepare(&json!({"service": {"domain": "example.org"}, "users": users, "groups": [crew]}));
    let (idms, clients, internal, crew) = (Idms::new(), free_port(), free_port(), group("crew"));
    idms.settings().iter().for_each(|(name, value)| stack.set(name, value));
    stack.set("TOCSIN_SIP_CORE", &format!("sip:127.0.0.1:{internal};transport=tcp"));
    stack.start(&["edge", "participating", "controlling", "determination", "media"]);
    let _kamailio = start_kamailio(&mut stack, clients, internal);
    let config = |name: &str, transport| {
        let mut config = Config::new(id(name), ([127, 0, 0, 1], clients).into());
        (config.transport, config.password) = (Some(transport), Some(format!("secret-{name}").as_str().into()));
        config.access_token = Some(idms.token(name).as_str().into());
        config
    };

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let bob = runtime.block_on(async {
        let mut guessing = config("alice", Transport::Tcp);
        guessing.password = Some("secret-bob".into());
        assert!(matches!(Client::connect(guessing).await, Err(Error::Refused { status: 401, .. })));

        let (alice, mut alices) = Client::connect(config("alice", Transport::Tcp)).await.unwrap();
        let (bob, mut bobs) = Client::connect(config("bob", Transport::Udp)).await.unwrap();
        for client in [&alice, &bob] {
            client.affiliate(std::slice::from_ref(&crew)).await.unwrap();
        }
        alice.alert(&crew, Some(north(0.0))).await.unwrap();
        next(&mut bobs, |event| matches!(event, Event::Alert { position: Some(_), .. }).then_some(())).await;
        next(&mut alices, |event| matches!(event, Event::Receipt { alert_stands: true, .. }).then_some(())).await;

        let call = alice.call(&Callee::Group(crew.clone()), Urgency::Emergency, None).await.unwrap();
        next(&mut bobs, |event| matches!(event, Event::CallJoined { .. }).then_some(())).await;
        let mut cancellation = Cancellation::new(&crew);
        cancellation.end_emergency = true;
        alice.cancel(cancellation).await.unwrap();
        next(&mut bobs, |event| matches!(event, Event::AlertCancelled { .. }).then_some(())).await;
        call.leave().await.unwrap();
        next(&mut bobs, |event| matches!(event, Event::CallEnded { .. }).then_some(())).await;
        alice.close().await;
        bob
    });
    until("only bob is bound", || (stack.sql("SELECT user_id FROM bindings") == [id("bob").to_string()]).then_some(()));

    // Kamailio passes on no identity that a client asserts, however the request is dressed up.
    let mut intruder = Core::listen("127.0.0.1", true);
    intruder.edge = ([127, 0, 0, 1], clients).into();
    let mut forged = message(id("bob").as_str(), &[info_part(&raise())]);
    assert_eq!(intruder.exchange(&forged).status, 407);
    forged.headers.set("To", format!("<{PARTICIPATING}>;tag=1"));
    intruder.exchange(&forged).has_warning(404, 141);

    // A registration that ends takes the binding with it, by a third-party REGISTER.
    drop(bob);
    let ending = || register("bob").with_header("Contact", "*").with_header("Expires", "0");
    with_password(&stack, &intruder, "bob", ending).is_ok();
    until("nobody is bound", || (stack.count("bindings") + stack.count("group_affiliations") == 0).then_some(()));
}
