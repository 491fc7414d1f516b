//! A notification that was given up for lost has been answered after all.

use tocsin_mcptt::McpttId;

use super::notices;
use crate::decision::{Decision, Notice, Topic};
use crate::group::Group;

/// It may have arrived after a later one, so if it no longer holds, these members are told again what does.
pub fn restate(group: &Group, originator: &McpttId, said_it_stands: bool, members: &[McpttId]) -> Decision {
    let alert = group.alert_of(originator);
    let stands_for =
        |member: &McpttId| alert.is_some_and(|alert| member == originator || alert.is_addressed_to(member));
    let misled = members.iter().filter(|member| stands_for(member) != said_it_stands).cloned().collect();
    Decision::accept().notify(match alert {
        Some(alert) if !said_it_stands => notices::alert(alert, misled),
        _ => {
            let info = notices::notification(group, originator).alert_ind(false).originated_by(originator);
            Notice::new(misled, info).on(Topic::Alert(originator.clone()))
        }
    })
}
