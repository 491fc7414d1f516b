//! TS 24.379 12.1.1.1 to 12.1.1.3, step by step.

use tocsin_client::{AlertState, Cancellation, Event, Meg, Megc, Mig, State};
use tocsin_mcptt::{GroupId, Info, McpttId};

fn id(name: &str) -> McpttId {
    format!("sip:{name}@example.org").parse().unwrap()
}

fn crew() -> GroupId {
    "sip:crew@example.org".parse().unwrap()
}

fn receipt(alert_stands: bool) -> Info {
    Info::new().alert_ind(alert_stands).alert_ind_rcvd(true).client_id("mine")
}

fn from_bob() -> Info {
    Info::new().calling_group_id(crew()).calling_user_id(id("bob"))
}

/// alice, whose alert has been accepted, in an emergency call.
fn alerting() -> State {
    let mut state = State::new(id("alice"), "mine".into());
    assert_eq!(state.raise(&crew()), Info::new().request_uri(&crew()).alert_ind(true).client_id("mine"));
    assert_eq!(state.alert(), AlertState::ConfirmPending);
    state.on_alert_response(true);
    state.on_message(&receipt(true), None);
    state.on_message(&from_bob().emergency_ind(true), None);
    state.group_mut(&crew()).megc = Megc::Granted;
    assert_eq!((state.alert(), state.group(&crew()).meg), (AlertState::Initiated, Meg::InProgress));
    state
}

#[test]
fn only_a_receipt_for_this_client_ends_its_alert_and_its_emergency_state() {
    let mut state = alerting();
    state.cancel(&Cancellation::new(&crew()));
    assert_eq!(state.on_message(&receipt(false).client_id("another"), None), []);
    assert_eq!(state.alert(), AlertState::CancelPending);
    state.on_message(&receipt(false), None);
    assert_eq!(
        (state.alert(), state.in_emergency(), state.group(&crew()).meg),
        (AlertState::NoAlert, false, Meg::InProgress)
    );
}

#[test]
fn a_receipt_that_ends_only_the_emergency_leaves_the_alert_initiated() {
    let mut state = alerting();
    assert_eq!(state.cancel(&Cancellation::new(&crew()).ending_emergency()).emergency_ind, Some(false));
    state.on_message(&receipt(true).emergency_ind(false), None);
    let group = state.group(&crew());
    assert_eq!((state.alert(), group.meg, group.megc), (AlertState::Initiated, Meg::NoEmergency, Megc::Capable));
}

#[test]
fn a_refused_cancellation_leaves_the_alert_initiated_with_or_without_a_body() {
    for body in [None, Some(Info::new().alert_ind(true))] {
        let mut state = alerting();
        let sent = state.cancel(&Cancellation::new(&crew()));
        state.on_cancellation_refused(&sent, body.as_ref());
        assert_eq!(state.alert(), AlertState::Initiated);
    }
}

#[test]
fn cancelling_anothers_alert_leaves_ones_own_alone() {
    let mut state = alerting();
    assert_eq!(state.cancel(&Cancellation::new(&crew()).of(&id("bob"))).originated_by, Some(id("bob")));
    state.on_message(&receipt(false), None);
    assert_eq!((state.alert(), state.in_emergency()), (AlertState::Initiated, true));
}

#[test]
fn late_receipts_are_not_mistaken_for_those_of_later_requests() {
    let mut state = alerting();
    state.cancel(&Cancellation::new(&crew()));
    state.raise(&crew());
    state.on_message(&receipt(false), None);
    assert_eq!(state.alert(), AlertState::ConfirmPending);
    state.cancel(&Cancellation::new(&crew()));
    state.on_message(&receipt(true), None);
    state.on_message(&receipt(false), None);
    assert_eq!(state.alert(), AlertState::NoAlert);
}

#[test]
fn a_cancellation_that_was_stored_despite_a_500_ends_the_alert_with_its_receipt() {
    let mut state = alerting();
    let sent = state.cancel(&Cancellation::new(&crew()));
    state.on_cancellation_refused(&sent, None);
    state.on_message(&receipt(false), None);
    assert_eq!(state.alert(), AlertState::NoAlert);
}

#[test]
fn an_adhoc_alert_learns_its_group_from_the_receipt_and_ends_with_the_next() {
    let receipt = |stands| {
        Info::new().adhoc_alert_ind(stands).adhoc_alert_ind_rcvd(true).client_id("mine").calling_group_id(crew())
    };
    let mut state = State::new(id("alice"), "mine".into());
    assert_eq!(state.raise_adhoc("near:9"), Info::new().client_id("mine").adhoc_alert_ind(true).criteria("near:9"));
    state.on_adhoc_response(true, None);
    assert_eq!(state.adhoc_alert(), (AlertState::Initiated, None));
    state.on_message(&receipt(true), None);
    state.cancel_adhoc(&Cancellation::new(&crew()));
    state.on_adhoc_cancellation_refused(&crew());
    assert_eq!(state.adhoc_alert(), (AlertState::Initiated, Some(&crew())));
    state.cancel_adhoc(&Cancellation::new(&crew()));
    assert_eq!(state.adhoc_alert().0, AlertState::CancelPending);
    state.on_message(&receipt(false), None);
    assert_eq!((state.adhoc_alert(), state.in_emergency()), ((AlertState::NoAlert, None), false));
}

#[test]
fn an_adhoc_group_may_be_named_in_the_200_and_its_alert_ended_by_someone_else() {
    let mut state = State::new(id("alice"), "mine".into());
    state.raise_adhoc("near:9");
    state.on_adhoc_response(true, Some(&Info::new().calling_group_id(crew())));
    state.on_message(&from_bob().adhoc_alert_ind(false).originated_by(id("alice")), None);
    assert_eq!((state.adhoc_alert(), state.in_emergency()), ((AlertState::NoAlert, None), true));
}

#[test]
fn a_third_party_ends_the_users_alert_only_by_naming_them() {
    let mut state = alerting();
    let events = state.on_message(&from_bob().alert_ind(false), None);
    assert!(matches!(&events[..], [Event::AlertCancelled { originator, .. }] if *originator == id("bob")));
    assert_eq!(state.alert(), AlertState::Initiated);
    let events = state.on_message(&from_bob().alert_ind(false).originated_by(id("alice")).emergency_ind(false), None);
    assert!(matches!(&events[..], [Event::AlertCancelled { .. }, Event::Emergency { in_progress: false, .. }]));
    assert_eq!((state.alert(), state.group(&crew()).meg), (AlertState::NoAlert, Meg::NoEmergency));
}

#[test]
fn imminent_peril_begins_and_ends() {
    let mut state = State::new(id("alice"), "mine".into());
    for (indication, expected) in [(true, Mig::InProgress), (false, Mig::NoImminentPeril)] {
        assert_eq!(state.on_message(&from_bob().imminentperil_ind(indication), None).len(), 1);
        assert_eq!(state.group(&crew()).mig, expected);
    }
}
