//! Alerts that our users raise or get on a partner's group.

use serde_json::json;
use tocsin_mcptt::{GroupId, Info};

use crate::harness::*;
use crate::interworking::with_radios;
use crate::operator_api::path_of;

const THEIR_CF: &str = "sip:controlling@partner.example";
const ZOE: &str = "sip:zoe@partner.example";

fn theirs() -> GroupId {
    group("sip:crew@partner.example")
}

fn start() -> Scene {
    let mut scene = with_radios();
    scene.stack.start(&["api", "controlling-2"]);
    scene
}

impl Scene {
    /// Gives the status that the partner gets.
    fn partner_tells(&self, member: &str, info: Info) -> u16 {
        let info = info.request_uri(&id(member)).calling_group_id(theirs());
        self.core.exchange(&request("MESSAGE", PARTICIPATING, THEIR_CF, &[info_part(&info)])).status
    }
}

#[test]
fn a_partners_alert_to_our_users_is_one_incident_with_those_whom_it_has_reached() {
    let scene = start();
    scene.core.behave("carol", Behaviour::Answers(480));
    assert_eq!(
        ["bob", "carol", "carol", "rita"].map(|name| scene.partner_tells(name, alert_of(ZOE))),
        [200, 480, 480, 200]
    );
    let pattern =
        json!({"originator": ZOE, "group": theirs(), "on_partners_group": true, "recipients": 3, "delivered": 1});
    let incident = scene.incident(pattern);
    scene.sees(&path_of(&incident, "members"), json!({"user": id("rita"), "state": "at_gateway"}));
    scene.does("eve", &incident, "acknowledgement", json!({})).has(200, json!({"handling": "taken"}));
    scene.does("eve", &incident, "closure", json!({"outcome": "real"})).names(409, "still stands");

    scene.partner_tells("bob", cancelled_by(ZOE));
    scene.incident(json!({"state": "cancelled", "cancelled_by": ZOE, "not_told_of_end": 2}));
    assert_eq!(scene.items("/v1/alerts").len(), 1);

    // Of this one's end, the partner never tells.
    scene.partner_tells("bob", alert_of(ZOE));
    let next = scene.incident(json!({"state": "active"}));
    let closed = json!({"state": "cancelled", "handling": "closed"});
    scene.does("eve", &next, "closure", json!({"outcome": "false", "give_up": true})).has(200, closed);
}

#[test]
fn our_users_alert_on_a_partners_group_is_an_incident_even_if_the_partner_is_away() {
    let scene = start();
    let hers = raise().request_uri(&theirs());
    scene.core.behave(THEIR_CF, Behaviour::Answers(503));
    assert_eq!(scene.send("alice", hers.clone()).status, 500);
    let failed = scene.incident(json!({"kind": "refused", "originator": id("alice"), "handling": "new"}));
    scene.sees(
        &path_of(&failed, "timeline"),
        json!({"action": "incident_opened", "detail": "partner.example answered 503"}),
    );

    scene.core.behave(THEIR_CF, Behaviour::Answers(200));
    scene.send_from("alice", hers.clone(), north(0.0)).is_ok();
    scene.incident(json!({"kind": "distress", "state": "active", "presses": 1}));
    scene.send_from("alice", hers.clone(), north(0.0)).is_ok();
    let incident = scene
        .incident(json!({"kind": "distress", "state": "active", "presses": 2, "position": super::place(north(0.0))}));
    scene.does("eve", &incident, "cancellation", json!({})).has(200, json!({}));
    scene.gets(THEIR_CF, cancelled_by("eve").originated_by(id("alice")));
    scene.incident(json!({"id": incident["id"], "state": "cancelled", "cancelled_by": id("eve")}));
    assert_eq!(scene.story(&incident), ["incident_opened", "alert_repeated", "incident_ended"]);
}
