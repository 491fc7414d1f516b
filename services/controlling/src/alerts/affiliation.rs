//! A member affiliates or de-affiliates (TS 24.379 9.2.2.3.3), or has a new client.

use tocsin_bus::Wish;
use tocsin_mcptt::{McpttId, Warning};

use crate::decision::{Decision, Refusal};
use crate::group::Group;
use crate::notices;

/// Late entry follows from the decision.
pub fn change(group: &Group, user: &McpttId, wish: Wish) -> Result<Decision, Refusal> {
    match wish {
        Wish::Affiliate if !group.has_member(user) => Err(Warning::NotAMember.into()),
        Wish::Affiliate if group.definition.as_ref().is_some_and(|it| it.document.disabled) => {
            Err(Warning::GroupDisabled.into())
        }
        Wish::Affiliate => Ok(Decision::accept().affiliate(user)),
        _ => Ok(Decision { withdrawn: Some((user.clone(), wish == Wish::Deaffiliate)), ..Decision::accept() }),
    }
}

/// The user may have had the alerts on another client, or before logging off.
pub fn repeat_alerts(group: &Group, user: &McpttId) -> Decision {
    let theirs = group.alerts.iter().filter(|alert| alert.is_addressed_to(user));
    theirs.fold(Decision::accept(), |decision, alert| decision.notify(notices::alert(alert, vec![user.clone()])))
}
