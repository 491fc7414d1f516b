//! Configuration documents over XCAP, and news of their changes: TS 24.484, 24.481.

use std::fs;

use tocsin_mcptt::xcap::{self, Document};
use tocsin_mcptt::xml::Element;
use tocsin_sip::Part;

use super::*;

const SCOPES: &str = "3gpp:mc:ptt_config_management_service 3gpp:mc:ptt_group_management_service";

fn token(idms: &Idms, user: &str) -> String {
    idms.token_with(user, json!({"scope": SCOPES}))
}

fn fetch(stack: &Stack, document: &Document, token: &str, more: &str) -> Reply {
    let authorization = if token.is_empty() { String::new() } else { format!("Authorization: Bearer {token}\r\n") };
    stack.exchange("participating", "GET", &format!("/xcap/{}", document.path()), &(authorization + more), b"")
}

fn tag_of(reply: &Reply) -> &str {
    reply.head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap().trim_matches('"')
}

#[test]
fn a_user_gets_only_their_own_documents_and_only_when_they_have_changed() {
    let (mut scene, idms) = Scene::with_idms(cast(&[], json!({})));
    let (profile, crew, alice) =
        (Document::Profile(id("alice")), Document::Group(group("crew")), token(&idms, "alice"));
    for (document, token, status) in [
        (&Document::InitialConfiguration, String::new(), 200),
        (&Document::DeviceConfiguration, alice.clone(), 200),
        (&Document::Service, alice.clone(), 200),
        (&crew, alice.clone(), 200),
        (&profile, String::new(), 401),
        (&profile, idms.token_with("alice", json!({"scope": SCOPES, "exp": 1})), 401),
        (&profile, idms.token("alice"), 403),
        (&profile, token(&idms, "bob"), 403),
        (&crew, token(&idms, "eve"), 403),
        (&Document::Service, token(&idms, "nobody"), 403),
        (&Document::Group(group("none")), alice.clone(), 404),
    ] {
        let reply = fetch(&scene.stack, document, &token, "");
        assert!(
            reply.status == status && (status != 200 || reply.head.contains(document.content_type())),
            "{document:?}: {reply:?}"
        );
    }
    let initial = fetch(
        &scene.stack,
        &Document::InitialConfiguration,
        "",
        "Host: mcptt.example.org\r\nX-Forwarded-Proto: https\r\n",
    );
    assert!(initial.text.contains("<CMS-XCAP-root-URI>https://mcptt.example.org/xcap/<"), "{initial:?}");
    assert_eq!(
        scene.stack.exchange("participating", "PUT", &format!("/xcap/{}", profile.path()), "", b"<a/>").status,
        405
    );

    let held = format!("If-None-Match: \"{}\"\r\n", tag_of(&fetch(&scene.stack, &profile, &alice, "")));
    replace(&mut scene.stack, &["participating"]);
    assert_eq!(fetch(&scene.stack, &profile, &alice, &held).status, 304);
    scene.stack.import(&json!({"groups": [group_entry("new", &["alice"], &[])]}));
    until("the profile lists it", || {
        fetch(&scene.stack, &profile, &alice, &held).text.contains("sip:new@").then_some(())
    });
}

#[test]
fn an_import_of_what_is_served_gives_the_same_directory_in_place_and_elsewhere() {
    let alice = json!({"name": "Alice", "max_calls": 2, "private_callees": [id("bob")], "alert_group": group("crew")});
    let mut directory = cast(&[("alice", alice)], json!({"type": "chat", "required": [id("bob")], "hang_seconds": 9}));
    directory["aliases"] = json!([{"id": "sip:train-1@example.org", "users": [id("alice")]}]);
    let (scene, idms) = Scene::with_idms(directory);
    let folder = scene.stack.folder().join("served");
    fs::create_dir(&folder).unwrap();
    let profiles = ["alice", "bob", "carol", "dave", "eve", "fred"].map(|name| (name, Document::Profile(id(name))));
    let shared = ["crew", "other", "quiet"].map(|name| Document::Group(group(name))).into_iter();
    let shared = shared.chain([Document::Service, Document::InitialConfiguration, Document::DeviceConfiguration]);
    for (number, (user, document)) in profiles.into_iter().chain(shared.map(|it| ("alice", it))).enumerate() {
        let text = fetch(&scene.stack, &document, &token(&idms, user), "").text;
        filter(&folder, "xmllint --noout -", text.as_bytes());
        fs::write(folder.join(format!("{number}.xml")), text).unwrap();
    }
    let (before, elsewhere) = (scene.stack.succeeds(&["directory", "export"]), Stack::bare());
    elsewhere.succeeds(&["migrate"]);
    for stack in [&scene.stack, &elsewhere] {
        stack.succeeds(&["directory", "import", folder.to_str().unwrap()]);
        assert_eq!(stack.succeeds(&["directory", "export"]), before);
    }
}

#[test]
fn a_subscriber_hears_of_each_change_to_their_documents_and_of_no_other() {
    let mut directory = cast(&[], json!({}));
    let (mut scene, idms) = Scene::with_idms(directory.clone());
    let [profile, crew, service] =
        [Document::Profile(id("dave")), Document::Group(group("crew")), Document::Service].map(|it| it.path());
    let others = [Document::Profile(id("alice")).path(), Document::Group(group("other")).path()];
    let list = Part::new(
        "application/resource-lists+xml",
        xcap::list(&[&[profile.clone(), crew.clone(), service.clone()][..], &others].concat()),
    );
    let subscribes = |info: Info| {
        let request = request("SUBSCRIBE", "sip:documents@example.org", "tablet", &[info_part(&info), list.clone()]);
        scene.core.exchange(
            &request
                .with_header("Event", "xcap-diff")
                .with_header("Contact", format!("<sip:phone@{}>", scene.core.address)),
        )
    };
    subscribes(Info::new()).has_warning(404, 141);
    subscribes(Info::new().access_token("wrong")).has_warning(403, 101);
    subscribes(Info::new().access_token(token(&idms, "dave"))).is_ok();
    let news = |core: &Core| {
        let diff = Element::parse(&core.take(&public("tablet"), "NOTIFY", &Info::new()).request.body).unwrap();
        let entry =
            |it: &Element| (it.attribute("sel").unwrap().to_owned(), it.attribute("new-etag").map(String::from));
        diff.children.iter().map(entry).unzip::<_, _, Vec<_>, Vec<_>>()
    };
    let (paths, tags) = news(&scene.core);
    assert_eq!(paths, [&*profile, &crew, &service]);
    assert_eq!(tags[2].as_deref(), Some(tag_of(&fetch(&scene.stack, &Document::Service, &token(&idms, "dave"), ""))));

    // Another's change does not even wake the account.
    let version = || scene.stack.sql("SELECT version::text FROM accounts WHERE topics IS NOT NULL");
    std::thread::sleep(QUIET);
    let before = version();
    scene.stack.import(&json!({"users": [user("alice", &[])]}));
    until("it is seen", || (scene.stack.count("followed_directory JOIN directory USING (version)") == 1).then_some(()));
    assert_eq!(version(), before);
    scene.stack.import(&json!({"users": [{"id": id("dave"), "name": "Dave"}]}));
    assert_eq!(news(&scene.core).0, [&*profile]);
    scene.stack.kill(&["participating"]);
    scene.stack.import(&json!({"service": {"emergency_seconds": 60}}));
    scene.stack.start(&["participating"]);
    // The NOTIFY before may be repeated.
    until("the service's change is told", || news(&scene.core).0.contains(&service).then_some(()));
    scene.stack.succeeds(&["directory", "remove", id("fred").as_str()]);
    assert_eq!(news(&scene.core).0, [&*crew]);
    directory["groups"][0] = group_entry("crew", &["alice"], &[]);
    scene.stack.import(&json!({"groups": [directory["groups"][0]]}));
    let (paths, tags) = news(&scene.core);
    assert_eq!((paths, tags[1].clone()), (vec![profile, crew], None));
    nothing_is_malformed(&scene);
}
