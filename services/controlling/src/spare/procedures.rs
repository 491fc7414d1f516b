//! What an alert of the spare stream calls for. It has been authorised and answered, so nothing here refuses it.

use tocsin_bus::spare::SpareAlert;
use tocsin_incidents::Kind;
use tocsin_mcptt::McpttId;

use crate::adhoc::members::update;
use crate::alerts::correction;
use crate::decision::{AlertState, Cause, Decision, Notice, Topic};
use crate::group::{Adhoc, Alert, Group, difference, union};
use crate::notices;

fn as_alert(kept: &SpareAlert) -> Alert {
    Alert {
        id: kept.id,
        kind: kept.kind,
        text: kept.text.clone(),
        originator: kept.originator.clone(),
        info: kept.info.clone(),
        location: kept.location.clone(),
        recipients: kept.members.clone(),
        former: Vec::new(),
    }
}

fn with_members(alert: Alert, members: &[McpttId]) -> Alert {
    Alert { recipients: union(&alert.recipients, members), former: difference(&alert.former, members), ..alert }
}

fn with_receipt(decision: Decision, kept: &SpareAlert) -> Decision {
    let receipt = |info: &_| Notice::new(vec![kept.originator.clone()], Clone::clone(info));
    kept.receipt.iter().fold(decision, |all, info| all.notify(receipt(info).on(Topic::Alert(kept.originator.clone()))))
}

/// What its members are told.
pub fn standing(kept: &SpareAlert) -> AlertState {
    AlertState { originator: kept.originator.clone(), stands: true, is_adhoc: kept.is_adhoc() }
}

/// What its holder sends.
pub fn notices(kept: &SpareAlert) -> Decision {
    with_receipt(Decision::accept(), kept).notify(notices::alert(&as_alert(kept), kept.members.clone()))
}

/// Stores the alert with the time of its request. Only members whom its entry lacks are told.
pub fn raise(group: &Group, kept: &SpareAlert) -> Decision {
    let earlier = group.alert_of(&kept.originator);
    let decision = match kept.info.criteria.as_ref().filter(|_| kept.is_adhoc()) {
        // The first commit went through, so long ago that its key has been forgotten.
        _ if earlier.is_some_and(|alert| alert.id == kept.id) || (kept.is_adhoc() && group.has_had_alerts) => {
            return Decision::accept();
        }
        Some(criteria) => {
            let criteria = criteria.parse().ok();
            let adhoc = Adhoc { criteria, epoch: 1, origin: kept.origin, ..Adhoc::of(&kept.originator) };
            update(group, adhoc, Some(as_alert(kept)))
        }
        None => raise_on_group(group, kept, earlier),
    };
    let cause = Cause { sender: kept.originator.clone(), via: kept.via.clone() };
    Decision { cause: Some(cause), happened_at: Some(kept.received_at), ..decision }
}

fn raise_on_group(group: &Group, kept: &SpareAlert, earlier: Option<&Alert>) -> Decision {
    let sender = &kept.originator;
    let alert = match earlier {
        // The user has alerted again since, from a newer position.
        Some(later) if later.id > kept.id => later.clone(),
        // An order does not take the place of a call for help.
        Some(earlier) if kept.kind == Kind::Order && earlier.kind != Kind::Order => earlier.clone(),
        Some(Alert { id, recipients, former, .. }) => {
            Alert { id: *id, recipients: recipients.clone(), former: former.clone(), ..as_alert(kept) }
        }
        None => as_alert(kept),
    };
    let alert = with_members(alert, &kept.members);
    let late = difference(&group.affiliated(), &union(&alert.recipients, [sender]));
    let affiliated = (group.has_member(sender) && !group.is_affiliated(sender)).then(|| sender.clone());
    Decision { affiliated, ..Decision::accept() }
        .notify(notices::alert(&alert, late.clone()))
        .save(with_members(alert, &late))
}

/// Leaves the rest of the delivery to the outbox. Radio users are always owed it, since nothing has recorded who has it.
pub fn follow_up(group: &Group, kept: &SpareAlert, owed: &[McpttId], may_have_sent: bool) -> Decision {
    let on_radio = || kept.members.iter().filter(|member| group.radio_users.contains(member));
    let Some(alert) = group.alert_of(&kept.originator) else {
        // The first commit went through, and the alert was cancelled before its entry was added.
        let told = if may_have_sent { kept.members.clone() } else { on_radio().cloned().collect() };
        return correction::restate(group, &standing(kept), &told);
    };
    let members = difference(&union(owed, on_radio()), std::slice::from_ref(&kept.originator));
    let mut decision = Decision::accept().notify(notices::alert(alert, members));
    if owed.contains(&kept.originator) || group.radio_users.contains(&kept.originator) {
        decision = with_receipt(decision, kept);
    }
    // Without a receipt, nothing else replaces the end of the originator's earlier alert.
    if owed.contains(&kept.originator) && kept.receipt.is_none() {
        decision = decision.recall(Topic::Alert(kept.originator.clone()), vec![kept.originator.clone()]);
    }
    let extended = with_members(alert.clone(), &kept.members);
    if extended == *alert { decision } else { decision.save(extended) }
}
