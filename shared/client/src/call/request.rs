//! What a user asks for when they make a call (TS 24.379 10.1.1.2.1.1, 17.2.2.1.1).

use tocsin_mcptt::{ClientId, GroupId, Info, McpttId, ResourceList, Urgency, info, resource_list};
use tocsin_sip::Part;

/// Whom to call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Callee {
    /// A prearranged group. If it is in a call, that is joined.
    Group(GroupId),
    /// An adhoc group of these users.
    Users(Vec<McpttId>),
    /// An adhoc group of whoever meets these criteria.
    Criteria(String),
    /// The adhoc group of an alert. If it is in a call, that is joined.
    AlertGroup(GroupId),
}

impl Callee {
    pub(crate) fn is_adhoc(&self) -> bool {
        !matches!(self, Self::Group(_))
    }

    pub(crate) fn group(&self) -> Option<&GroupId> {
        match self {
            Self::Group(group) | Self::AlertGroup(group) => Some(group),
            _ => None,
        }
    }

    /// The INVITE's XML bodies.
    pub(crate) fn parts(&self, client: &ClientId, urgency: Urgency) -> Vec<Part> {
        let mut info =
            Info::new().session_type(if self.is_adhoc() { "adhoc" } else { "prearranged" }).client_id(client);
        info.request_uri = self.group().map(Into::into);
        let mut list = None;
        match self {
            Self::Group(_) => {}
            Self::Users(users) => list = Some(Part::new(resource_list::CONTENT_TYPE, ResourceList::of(users).to_xml())),
            Self::Criteria(criteria) => info.criteria = Some(criteria.clone()),
            Self::AlertGroup(_) => info.adhoc_alert_group_ind = Some(true),
        }
        [indicating(info, urgency, true, self.is_adhoc())].into_iter().chain(list).collect()
    }
}

/// A body that begins or ends an urgency, and leaves alerts as they are (6.2.8.1.1, 6.2.8.1.3).
pub(crate) fn indicating(info: Info, urgency: Urgency, is_on: bool, is_adhoc: bool) -> Part {
    let mut info = urgency.indicate(info, is_on, is_adhoc);
    info.alert_ind = info.emergency_ind.filter(|is_on| *is_on).map(|_| false);
    Part::new(info::CONTENT_TYPE, info.to_xml())
}
