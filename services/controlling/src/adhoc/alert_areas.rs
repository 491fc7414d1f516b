//! Users are told when they enter and leave the emergency alert areas (TS 24.379 6.3.2.4).
//!
//! The areas together are the criteria of one adhoc group that has no alert. So they share the determination of
//! adhoc alerts, with its margin, and their delivery.

use anyhow::Result;
use tocsin_directory::Service;
use tocsin_mcptt::{GroupId, Info, McpttId, Uri};

use crate::decision::{Decision, Notice, Topic};
use crate::group::{Adhoc, Group, difference};

const NAME: &str = "emergency-alert-areas";

pub fn group_id(service: &Service) -> Result<GroupId> {
    Ok(format!("sip:{NAME}@{}", service.domain.as_deref().unwrap_or("invalid")).parse()?)
}

pub fn is_their_group(group: &Group) -> bool {
    group.definition.is_none() && group.id.user() == NAME
}

/// Follows the service's list of areas, and tells those who have entered or left.
pub fn refresh(group: &Group) -> Decision {
    let criteria = group.service.alert_area_criteria().and_then(Result::ok);
    let before = group.adhoc.clone().unwrap_or_else(|| Adhoc::of(&Uri::from(&group.id).into()));
    let mut after = Adhoc { epoch: before.epoch + i32::from(criteria != before.criteria), criteria, ..before.clone() };
    match &group.matches {
        _ if after.criteria.is_none() => after.inside.clear(),
        Some(matches) => {
            // A radio has no client to act on it.
            let is_client = |user: &&McpttId| !group.radio_users.contains(user);
            (after.revision, after.inside) =
                (matches.revision, matches.members.iter().filter(is_client).cloned().collect());
        }
        None => {}
    }
    let tell = |users, is_inside| Notice::new(users, Info::new().emergency_alert_area_ind(is_inside)).on(Topic::Area);
    let decision = Decision::accept()
        .notify(tell(difference(&after.inside, &before.inside), true))
        .notify(tell(difference(&before.inside, &after.inside), false));
    match after.criteria {
        _ if after == before => decision,
        Some(_) => decision.save_group(after),
        None => decision.forget_group(),
    }
}
