//! The bodies of notifications and receipts. `Template` adds their header fields and each recipient's ID.

use tocsin_mcptt::{Info, McpttId};

use crate::decision::{Notice, Topic};
use crate::group::{Alert, Group};
use crate::request::Request;

/// A notification that `caller` has caused (TS 24.379 6.3.3.1.11).
pub fn notification(group: &Group, caller: &McpttId) -> Info {
    Info::new().calling_group_id(&group.id).calling_user_id(caller)
}

/// The notification of an alert (6.3.3.1.12), whose location goes beside it.
pub fn alert_info(group: &Group, request: &Request) -> Info {
    let mut info = notification(group, &request.sender).alert_ind(true);
    let organization = request.profile.as_ref().and_then(|profile| profile.organization.as_ref());
    info.mc_org = organization.map(|name| name.as_str().to_owned());
    info.functional_alias.clone_from(&request.info.functional_alias);
    info
}

/// Tells these members of a standing alert.
pub fn alert(alert: &Alert, to: Vec<McpttId>) -> Notice {
    Notice { location: alert.location.clone(), text: alert.text.clone(), ..Notice::new(to, alert.info.clone()) }
        .on(Topic::Alert(alert.originator.clone()))
}

/// Tells the sender that the request has arrived, and what now stands (6.3.3.1.20).
pub fn receipt(request: &Request, outcome: Info) -> Notice {
    to_sender(request, outcome.alert_ind_rcvd(true))
}

/// The same for an adhoc alert, whose sender learns the group's ID from it.
pub fn adhoc_receipt(group: &Group, request: &Request, outcome: Info) -> Notice {
    to_sender(request, outcome.adhoc_alert_ind_rcvd(true).calling_group_id(&group.id))
}

pub fn to_sender(request: &Request, mut info: Info) -> Notice {
    info.client_id.clone_from(&request.info.client_id);
    Notice::new(vec![request.sender.clone()], info)
}
