//! Without a SIP core: clients register with Tocsin itself. The client is the library and the command.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rustix::process::Signal;
use tocsin_client::{AlertState, Cancellation, Client, Config, Error, Event};
use tocsin_mcptt::Permission;
use tocsin_sip::Transport;

use crate::harness::*;

fn lab() -> Stack {
    let mut stack = Stack::prepare(&directory());
    stack.start(&["edge", "participating", "controlling"]);
    stack
}

#[test]
fn one_terminal_listens_while_another_raises_and_cancels() {
    let mut stack = lab();
    let server = stack.sip("edge").to_string();
    let client = |name: &str, action: &[&str]| {
        stack.command(&[&["client", "--server", &server, "--user", name, "--identity", &public(name)], action].concat())
    };
    let mut bob = Running(client("bob", &["listen", "--transport", "udp"]).stdout(Stdio::piped()).spawn().unwrap());
    let mut shown = BufReader::new(bob.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(shown.next().unwrap().starts_with("Listening"));

    let raised = client("alice", &["alert", "crew", "--at", "-33.5,-70.25"]).output().unwrap();
    assert_eq!(String::from_utf8(raised.stdout).unwrap(), "receipt: the alert stands\n");
    let organization = ORGANIZATION.replace(['\r', '\n'], " ");
    let expected =
        format!("ALERT from sip:alice@example.org ({organization}) at -33.5000,-70.2500 on sip:crew@example.org");
    assert_eq!(shown.next().unwrap(), expected);

    let refused = client("carol", &["cancel", "crew", "--of", "alice"]).output().unwrap();
    assert!(!refused.status.success() && String::from_utf8(refused.stderr).unwrap().contains("403"));
    assert!(client("alice", &["cancel", "sip:crew@example.org"]).output().unwrap().status.success());
    assert_eq!(shown.next().unwrap(), "alert of sip:alice@example.org on sip:crew@example.org is over");

    bob.signal(Signal::INT);
    assert!(bob.0.wait().unwrap().success());
    assert_eq!(stack.count("registrations"), 0);
}

#[test]
fn the_library_follows_its_alert_from_raising_to_the_receipt() {
    let mut stack = lab();
    let mut config = Config::new(id("alice"), stack.sip("edge"));
    (config.identity, config.transport) = (public("alice").parse().unwrap(), Some(Transport::Tcp));
    let story = async {
        let (alice, mut events) = Client::connect(config.clone()).await.unwrap();
        let refused = alice.alert(&group("quiet"), None).await;
        assert!(matches!(refused, Err(Error::Refused { status: 403, .. })));
        assert_eq!((alice.state().alert(), alice.state().in_emergency()), (AlertState::NoAlert, true));

        alice.alert(&group("crew"), None).await.unwrap();
        assert_eq!(alice.state().alert(), AlertState::Initiated);
        assert!(matches!(events.recv().await, Some(Event::Receipt { alert_stands: true, .. })));
        alice.cancel(Cancellation::new(&group("crew"))).await.unwrap();
        while !matches!(events.recv().await.unwrap(), Event::Receipt { alert_stands: false, .. }) {}
        assert_eq!((alice.state().alert(), alice.state().in_emergency()), (AlertState::NoAlert, false));

        config.permissions = Some([].into());
        let (unentitled, _events) = Client::connect(config).await.unwrap();
        assert!(matches!(
            unentitled.alert(&group("crew"), None).await,
            Err(Error::NotAllowed(Permission::ActivateAlert))
        ));
    };
    tokio::runtime::Runtime::new().unwrap().block_on(async { tokio::time::timeout(PATIENCE, story).await }).unwrap();
    assert_eq!(stack.count("alerts"), 1);
}

#[test]
fn requests_go_to_each_registered_contact_until_it_is_removed() {
    let (mut stack, mut core) = (lab(), Core::listen("127.0.0.1", true));
    core.edge = stack.sip("edge");
    let scene = Scene { stack, core };
    let register = |name: &str, contact: &str, expires: &str| {
        let mut request = request("REGISTER", "sip:example.org", name, &[]).with_header("Contact", contact);
        request.headers.set("To", public(name));
        scene.core.exchange(&request.with_header("Expires", expires))
    };
    let contacts = ["a", "b"].map(|device| format!("sip:{device}@{};transport=tcp", scene.core.address));
    register("nobody", &format!("<{}>", contacts[0]), "60").has_warning(404, 141);
    register("bob", &format!("<{}>;expires=30", contacts[0]), "60").is_ok();
    let response = register("bob", &format!("<{}>", contacts[1]), "4294967295");
    assert_eq!(response.headers.get("Contact").unwrap(), format!("<{}>;expires=86400", contacts[1]));
    assert_eq!(response.headers.all("Contact").count(), 2);

    scene.send("alice", raise()).is_ok();
    let mut reached = [(); 2].map(|()| scene.gets("bob", alert_of("alice")).request.uri);
    reached.sort();
    assert_eq!(reached, contacts);

    register("bob", "*", "60").says(400, "Expires 0");
    register("bob", "*", "0").is_ok();
    scene.send("alice", cancel()).is_ok();
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn a_terminal_moves_into_an_adhoc_alert_and_out_of_it() {
    let mut stack = lab();
    stack.start(&["determination"]);
    let server = stack.sip("edge").to_string();
    let client = |name: &str, action: &[&str]| {
        stack.command(&[&["client", "--server", &server, "--user", name, "--identity", &public(name)], action].concat())
    };
    let mut bob = Running(
        client("bob", &["listen", "--at", "-1,2"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let mut shown = BufReader::new(bob.0.stdout.take().unwrap()).lines().map(Result::unwrap).skip(1);
    assert!(client("alice", &["move", "-1.1,2"]).status().unwrap().success());
    let receipt =
        String::from_utf8(client("alice", &["alert", "--criteria", "near:500"]).output().unwrap().stdout).unwrap();
    let group = receipt.split(' ').find(|word| word.starts_with("sip:adhoc-")).unwrap();

    writeln!(bob.0.stdin.as_ref().unwrap(), "-1.101,2").unwrap();
    assert!(shown.next().unwrap().ends_with(&format!("on {group} for near:500")));
    assert!(client("alice", &["alert", group, "--criteria", "near:20"]).output().unwrap().status.success());
    assert!(shown.next().unwrap().ends_with("is over"));
    assert!(client("alice", &["cancel", group]).output().unwrap().status.success());
    assert_eq!(stack.count("adhoc_groups"), 0);
}
