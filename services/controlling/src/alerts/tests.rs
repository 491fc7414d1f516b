use std::sync::Arc;

use serde_json::json;
use tocsin_directory as directory;
use tocsin_incidents::Kind;
use tocsin_mcptt::{Info, McpttId};
use uuid::Uuid;

use super::{alert, correction, late_entry};
use crate::calls::state::Call;
use crate::decision::{AlertState, Decision, Refusal};
use crate::group::Group;
use crate::request::Request;

fn id(name: &str) -> McpttId {
    format!("sip:{name}@example.org").parse().unwrap()
}

fn request(allow: &[&str], info: Info) -> Request {
    let profile = serde_json::from_value(json!({"id": id("alice"), "allow": allow})).unwrap();
    Request {
        from_dispatcher: false,
        id: Uuid::nil(),
        sender: id("alice"),
        profile: Some(profile),
        is_from_partner: false,
        from_iwf: false,
        from_api: false,
        is_for_call: false,
        has_icsi: true,
        info,
        location: None,
        text: None,
        is_order: false,
    }
}

/// alice and bob are affiliated, and alice's alert stands.
fn crew(in_emergency: bool) -> Group {
    let affiliated = vec![id("alice"), id("bob")];
    let document = serde_json::from_value(json!({"id": "sip:crew@example.org", "allow": ["emergency-alert"]})).unwrap();
    let definition = directory::Group { document, members: affiliated.iter().cloned().collect(), affiliated };
    let mut group = Group {
        id: definition.document.id.clone(),
        definition: Some(Arc::new(definition)),
        affiliations: Arc::default(),
        in_emergency,
        alerts: Vec::new(),
        alerting: [id("alice")].into(),
        now: 0,
        has_unread_recipients: false,
        has_had_alerts: false,
        adhoc: None,
        matches: None,
        partners: Vec::new(),
        service: directory::Service::default(),
        call: Call::default(),
        emergency_by: None,
        is_in_use: true,
        has_ports: true,
        media_address: None,
        radio_sockets: Vec::new(),
        with_other_clients: Vec::new(),
        radio_users: Arc::default(),
        suspended: Arc::default(),
        testers: Vec::new(),
    };
    group.alerts =
        alert::handle(&group, &request(&["activate-emergency-alert"], Info::new().alert_ind(true))).unwrap().saved;
    group
}

#[test]
fn the_whole_decision_table_of_a_cancellation() {
    const T: Option<bool> = Some(true);
    const F: Option<bool> = Some(false);
    const N: Option<bool> = None;
    let (nothing, emergency, alert) = (&[][..], &["cancel-group-emergency"][..], &["cancel-emergency-alert"][..]);
    let both = &[emergency, alert].concat()[..];
    // Permissions, the request's emergency-ind and the group's state. Then alert-ind and emergency-ind in the
    // notification and in the receipt, or whether the 403 says that the emergency stands.
    let table = [
        (nothing, N, true, Err(false)),
        (nothing, F, false, Err(false)),
        (nothing, F, true, Err(true)),
        (emergency, N, true, Err(false)),
        (emergency, T, true, Err(false)),
        (emergency, F, false, Err(false)),
        (emergency, F, true, Ok([(N, F), (T, F)])),
        (alert, N, false, Ok([(F, N), (F, N)])),
        (alert, N, true, Ok([(F, N), (F, N)])),
        (alert, F, false, Ok([(F, N), (F, N)])),
        (alert, F, true, Ok([(F, N), (F, T)])),
        (both, N, true, Ok([(F, N), (F, N)])),
        (both, T, true, Ok([(F, N), (F, N)])),
        (both, F, false, Ok([(F, N), (F, F)])),
        (both, F, true, Ok([(F, F), (F, F)])),
    ];
    for (allow, emergency_ind, in_emergency, expected) in table {
        let mut info = Info::new().alert_ind(false);
        info.emergency_ind = emergency_ind;
        let outcome = alert::handle(&crew(in_emergency), &request(allow, info)).map(|decision| {
            let told = decision.notices.iter().map(|notice| (notice.info.alert_ind, notice.info.emergency_ind));
            (told.collect::<Vec<_>>(), decision.cleared.is_some(), decision.emergency.is_some())
        });
        let expected = match expected {
            Ok(told) => Ok((told.to_vec(), told[0].0 == F, told[0].1 == F)),
            Err(emergency_stands) => Err(Refusal::AlertStands { emergency_stands }),
        };
        assert_eq!(outcome, expected, "{allow:?}, emergency-ind {emergency_ind:?}, in emergency: {in_emergency}");
    }
}

#[test]
fn a_late_answer_is_followed_up_only_if_what_it_said_no_longer_holds() {
    let (standing, over) = (crew(false), Group { alerts: Vec::new(), ..crew(false) });
    let restated = |group, said| {
        let notices = correction::restate(
            group,
            &AlertState { originator: id("alice"), stands: said, is_adhoc: false },
            &[id("bob")],
        )
        .notices;
        notices.first().and_then(|notice| notice.info.alert_ind)
    };
    assert_eq!([restated(&standing, true), restated(&over, false)], [None, None]);
    assert_eq!([restated(&standing, false), restated(&over, true)], [Some(true), Some(false)]);
}

#[test]
fn the_right_to_cancel_ones_own_alert_covers_nobody_elses() {
    let (allow, cancel) = (["cancel-own-emergency-alert"], Info::new().alert_ind(false));
    let ends = |sender, info| {
        let request = Request { sender: id(sender), ..request(&allow, info) };
        alert::handle(&crew(false), &request).is_ok_and(|decision| decision.cleared.is_some())
    };
    assert_eq!([ends("alice", cancel.clone()), ends("bob", cancel.originated_by(id("alice")))], [true, false]);
}

#[test]
fn a_button_test_tells_only_its_sender_and_a_second_press_tells_everyone() {
    let press = request(&["activate-emergency-alert"], Info::new().alert_ind(true));
    let told = |decision: &Decision| Vec::from_iter(decision.notices.iter().flat_map(|notice| notice.to.clone()));
    let mut group = Group { alerts: Vec::new(), testers: vec![id("alice")], ..crew(false) };
    let first = alert::handle(&group, &press).unwrap();
    assert_eq!((first.saved[0].kind, told(&first)), (Kind::Test, vec![id("alice")]));

    group.alerts = first.saved;
    assert_eq!(late_entry::catch_up(&group), Decision::accept());
    let second = alert::handle(&group, &press).unwrap();
    assert_eq!((second.saved[0].kind, told(&second)), (Kind::Distress, vec![id("bob"), id("alice")]));
}
