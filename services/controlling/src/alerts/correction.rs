//! A notification that was given up for lost has been answered after all.

use tocsin_mcptt::McpttId;

use crate::decision::{AlertState, Decision, Notice, Topic};
use crate::group::Group;
use crate::notices;

/// It may have arrived after a later one, so if it no longer holds, these members are told again what does.
pub fn restate(group: &Group, said: &AlertState, members: &[McpttId]) -> Decision {
    let (originator, alert) = (&said.originator, group.alert_of(&said.originator));
    let stands_for = |member: &McpttId| {
        alert
            .is_some_and(|alert| member == originator || alert.is_addressed_to(member) || alert.former.contains(member))
    };
    let misled = members.iter().filter(|member| stands_for(member) != said.stands).cloned().collect();
    Decision::accept().notify(match alert {
        Some(alert) if !said.stands => notices::alert(alert, misled),
        _ => {
            let info = notices::notification(group, originator).originated_by(originator);
            let info = if said.is_adhoc { info.adhoc_alert_ind(false) } else { info.alert_ind(false) };
            Notice::new(misled, info).on(Topic::Alert(originator.clone()))
        }
    })
}
