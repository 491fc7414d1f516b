//! Affiliation and functional aliases: TS 24.379 9.2, 9A.

use serde_json::json;
use tocsin_mcptt::presence::{ALIAS_REQUEST, Presence};
use tocsin_mcptt::{Info, Uri};
use tocsin_sip::{Dialog, Response};

use crate::harness::Behaviour::Answers;
use crate::harness::*;

const CREW: &str = "sip:crew@example.org affiliated";
const THEIR_CF: &str = "sip:controlling@partner.example";
const THEIR_PF: &str = "sip:participating@partner.example";
const THEIRS: &str = "sip:crew@partner.example";
const ZOE: &str = "sip:zoe@partner.example";
const DRIVER: &str = "sip:train-7@example.org";

fn start() -> (Scene, Idms) {
    let mut directory = Scene::calls_directory(json!({}));
    directory["partners"] = json!([{"domain": "partner.example"}]);
    directory["groups"][0]["members"].as_array_mut().unwrap().push(ZOE.into());
    directory["aliases"] =
        json!([{"id": DRIVER, "users": [id("bob"), id("carol"), id("eve")], "max_activations": 1, "take_over": true}]);
    Scene::with_idms(directory)
}

impl Scene {
    fn follows(&self, name: &str, info: Info) -> Response {
        self.core.exchange(&self.subscription(PARTICIPATING, name, info, FOREVER))
    }

    fn activates(&self, name: &str, more: &str) -> Response {
        let body =
            pidf(name, &client_of(name), &format!(r#"<fa:functionalAlias functionalAliasID="{DRIVER}"/>{more}"#));
        self.core.exchange(&publish(name, "presence", FOREVER, &[body]))
    }
}

#[test]
fn a_client_affiliates_is_notified_and_de_affiliates_without_a_body() {
    let (scene, idms) = start();
    scene.alice_alerts();
    let subscribe =
        scene.subscription(PARTICIPATING, "fred", Info::new(), FOREVER).with_header("Record-Route", "<sip:scscf;lr>");
    let accepted = scene.core.exchange(&subscribe);
    assert_eq!(
        [accepted.headers.get("Expires"), accepted.headers.get("Record-Route")],
        [Some(FOREVER), Some("<sip:scscf;lr>")]
    );
    let first = scene.is_notified("fred", &[]);
    assert!(
        first.header("Subscription-State").starts_with("active;expires=") && first.header("Route") == "<sip:scscf;lr>"
    );

    // An unknown group takes no place, and N2 is 1.
    scene.affiliates("fred", "fred", &["nothing", "crew", "other"]).is_ok();
    scene.is_notified("fred", &[CREW]);
    scene.gets("fred", alert_of("alice"));
    scene.core.exchange(&publish("fred", "presence", "0", &[])).is_ok();
    scene.is_notified("fred", &[]);
    scene.send("bob", raise()).is_ok();
    scene.nothing_more_for(&["fred"]);

    // An implicit affiliation is notified too, and then the subscription is ended.
    scene.send("fred", raise()).is_ok();
    scene.is_notified("fred", &[CREW]);
    scene.authorises("fred", &idms.token("fred")).is_ok();
    scene
        .core
        .exchange(&publish("fred", "poc-settings", "0", &[info_part(&Info::new().client_id("urn:uuid:another"))]))
        .is_ok();
    assert_eq!([scene.stack.count("group_affiliations"), scene.stack.count("bindings")], [1, 1]);
    let within = |sequence| {
        Dialog::answered(&accepted)
            .request("SUBSCRIBE", sequence)
            .with_header("Event", "presence")
            .with_header("Expires", "0")
    };
    scene.core.exchange(&within(2)).is_ok();
    assert!(scene.is_notified("fred", &[CREW]).header("Subscription-State").starts_with("terminated"));
    assert_eq!(scene.core.exchange(&within(3)).status, 481);
    crate::judges::nothing_is_malformed(&scene);
}

#[test]
fn a_provisioned_affiliation_ends_only_when_each_client_has_left_it_out_and_is_back_after_log_off() {
    let (scene, idms) = start();
    let bob_is_told = || {
        scene.send("alice", raise()).is_ok();
        scene.gets("carol", alert_of("alice"));
        scene.send("alice", cancel()).is_ok();
        scene.outbox_drains();
        scene.stack.sql("SELECT array_to_string(recipients, ' ') FROM alerts ORDER BY id DESC")[0].contains("bob")
    };
    scene.authorises("tablet", &idms.token("bob")).is_ok();
    scene.affiliates("tablet", "bob", &[]).is_ok();
    assert!(bob_is_told());
    scene.affiliates("bob", "bob", &[]).is_ok();
    until("he has left", || (!bob_is_told()).then_some(()));
    scene.core.exchange(&publish("bob", "poc-settings", "0", &[])).is_ok();
    until("he is back", || bob_is_told().then_some(()));
}

#[test]
fn a_publication_is_carried_out_after_the_services_that_it_needs_are_back() {
    let (mut scene, _) = start();
    scene.follows("fred", Info::new()).is_ok();
    scene.stack.kill(&["controlling"]);
    scene.affiliates("fred", "fred", &["crew"]).is_ok();
    scene.is_notified("fred", &["sip:crew@example.org affiliating"]);
    scene.stack.kill(&["participating"]);
    scene.stack.start(&["participating", "controlling"]);
    scene.is_notified("fred", &[CREW]);
}

#[test]
fn bad_publications_and_subscriptions_are_refused() {
    let (scene, _) = start();
    let body = [pidf("fred", "1", r#"<m:affiliation group="sip:crew@example.org"/>"#)];
    let brief = scene.core.exchange(&publish("fred", "presence", "3600", &body));
    assert_eq!((brief.status, brief.headers.get("Min-Expires")), (423, Some(FOREVER)));
    assert_eq!(scene.core.exchange(&publish("fred", "dialog", FOREVER, &body)).status, 489);
    scene.core.exchange(&publish("fred", "presence", FOREVER, &[])).says(415, "pidf");
    scene
        .core
        .exchange(&publish("fred", "presence", FOREVER, &[pidf("fred", "1", r#"<m:affiliation group="crew"/>"#)]))
        .says(400, "crew");
    scene.affiliates("nobody", "fred", &["crew"]).has_warning(404, 141);
    scene.affiliates("carol", "fred", &["crew"]).says(403, "another user");
    scene.follows("carol", Info::new().request_uri(&id("fred"))).says(403, "another user");
    // The body is about someone else.
    scene.core.exchange(&publish("bob", "presence", FOREVER, &body)).is_ok();
    assert_eq!(scene.stack.count("group_affiliations") + scene.stack.count("group_deaffiliations"), 0);

    scene.follows("alice", Info::new().request_uri(&id("fred"))).is_ok();
    scene.affiliates("alice", "fred", &["crew"]).is_ok();
    scene.is_notified("alice", &[CREW]);
}

#[test]
fn a_partners_group_is_published_to_it_until_it_answers() {
    let (scene, _) = start();
    scene.follows("eve", Info::new()).is_ok();
    scene.core.behave(THEIR_CF, Answers(503));
    scene.affiliates("eve", "eve", &[THEIRS]).is_ok();
    scene.is_notified("eve", &["sip:crew@partner.example affiliating"]);
    scene.core.behave(THEIR_CF, Answers(200));
    let published =
        || scene.core.take(THEIR_CF, "PUBLISH", &Info::new().request_uri(&group(THEIRS)).calling_user_id(id("eve")));
    let sent = published();
    let body = Presence::parse(&sent.request.parts().unwrap()[1].content).unwrap();
    assert_eq!((sent.header("Expires"), body.entity), (FOREVER, Some(Uri::from(&group(THEIRS)))));
    assert_eq!((body.tuples[0].0.as_str(), &body.tuples[0].1[0].id), (id("eve").as_str(), &client_of("eve")));
    scene.is_notified("eve", &["sip:crew@partner.example affiliated"]);
    scene.affiliates("eve", "eve", &[]).is_ok();
    assert_eq!(published().header("Expires"), "0");
    scene.is_notified("eve", &[]);

    scene.core.behave(THEIR_CF, Answers(403));
    scene.affiliates("eve", "eve", &[THEIRS]).is_ok();
    scene.is_notified("eve", &["sip:crew@partner.example affiliating"]);
    scene.is_notified("eve", &[]);
}

#[test]
fn a_partner_affiliates_its_own_members_to_our_group_and_follows_that() {
    let (scene, _) = start();
    let about = |user| Info::new().request_uri(&group("crew")).calling_user_id(id(user));
    let publishes = |sender, user: &'static str, expires: &str| {
        let parts =
            [info_part(&about(user)), pidf("crew", id(user).as_str(), r#"<m:affiliation client="urn:uuid:z"/>"#)];
        scene.core.exchange(
            &request("PUBLISH", CONTROLLING, sender, &parts)
                .with_header("Event", "presence")
                .with_header("Expires", expires),
        )
    };
    publishes(THEIR_PF, "fred", FOREVER).says(403, "its own users");
    publishes(THEIR_PF, "sip:yan@partner.example", FOREVER).has_warning(403, 116);
    assert_eq!(publishes("alice", ZOE, FOREVER).status, 404);
    assert_eq!(publishes(THEIR_PF, ZOE, "60").status, 423);

    scene.alice_alerts();
    scene.core.exchange(&scene.subscription(CONTROLLING, THEIR_PF, about(ZOE), FOREVER)).is_ok();
    publishes(THEIR_PF, ZOE, FOREVER).is_ok();
    scene.is_notified(THEIR_PF, &["urn:uuid:z"]);
    scene.gets(THEIR_PF, alert_of("alice").request_uri(&id(ZOE)));
    publishes(THEIR_PF, ZOE, "0").is_ok();
    scene.is_notified(THEIR_PF, &[]);
}

#[test]
fn an_alias_has_its_limit_can_be_taken_over_and_criteria_follow_its_holder() {
    let (scene, _) = start();
    let status = |status| format!("{DRIVER} {status}");
    for name in ["bob", "carol", "eve"] {
        scene.follows(name, Info::new().request_type(ALIAS_REQUEST)).is_ok();
    }
    scene.activates("alice", "").has_warning(403, 201);
    scene
        .send("alice", Info::new().adhoc_alert_ind(true).criteria("alias:sip:train-8@example.org"))
        .has_warning(403, 187);
    let group = scene.alice_alerts_for(&format!("alias:{DRIVER}"));
    scene.activates("bob", "").is_ok();
    scene.is_notified("bob", &[&status("activated")]);
    scene.gets("bob", adhoc(&group, true));

    // carol may not take it over, and eve may.
    scene.activates("carol", "<fa:take-over>true</fa:take-over>").is_ok();
    scene.activates("eve", "").is_ok();
    scene.is_notified("eve", &[&status("take-over-possible")]);
    assert_eq!(scene.stack.sql("SELECT user_id FROM alias_holders"), [id("bob").to_string()]);
    scene.activates("eve", "<fa:take-over>true</fa:take-over>").is_ok();
    scene.is_notified("eve", &[&status("activated")]);
    scene.is_notified("bob", &[]);
    scene.gets("bob", adhoc(&group, false));
    scene.gets("eve", adhoc(&group, true));

    scene.core.exchange(&publish("eve", "poc-settings", "0", &[])).is_ok();
    scene.gets("eve", adhoc(&group, false));
}

#[test]
fn an_alias_goes_out_with_an_alert_only_while_it_is_active_and_in_a_list_stands_for_its_holder() {
    let (scene, _) = start();
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let (alias, call) = (Uri::from(&id(DRIVER)), Info::new().session_type("adhoc"));
    alice.tries(call.clone(), &[Phone::list(&[DRIVER])]).has_warning(403, 145);
    scene.send("bob", raise().functional_alias(alias.clone())).is_ok();
    assert_eq!(scene.gets("carol", alert_of("bob")).info().functional_alias, None);

    scene.activates("bob", "").is_ok();
    until("it is active", || (scene.stack.count("alias_holders") == 1).then_some(()));
    scene.send("bob", raise().functional_alias(alias.clone())).is_ok();
    scene.gets("carol", alert_of("bob").functional_alias(alias));
    alice.calls(call, &[Phone::list(&[DRIVER])], &[&bob]);
}
