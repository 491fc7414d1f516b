//! What every procedure knows of the request that it decides on.

use std::sync::Arc;

use tocsin_directory::{Profile, View};
use tocsin_incidents::Kind;
use tocsin_mcptt::{Info, Location, McpttId, feature};
use uuid::Uuid;

use crate::group::Group;

/// A user's request to the controlling function.
#[derive(Debug, Clone)]
pub struct Request {
    /// The ID for an alert or a call that the request starts.
    pub id: Uuid,
    /// `<mcptt-calling-user-id>`.
    pub sender: McpttId,
    pub profile: Option<Arc<Profile>>,
    /// Whether the sender is a partner's user, whose profile we need not have.
    pub is_from_partner: bool,
    /// Whether our interworking function makes the request, for one of its users.
    pub from_iwf: bool,
    /// Whether a dispatcher makes it through the API, so that no client of theirs knows of it.
    pub from_api: bool,
    /// Whether it comes from a dispatcher's speech socket.
    pub from_dispatcher: bool,
    /// Whether it is a request of a call, and not a MESSAGE.
    pub is_for_call: bool,
    /// Whether an Accept-Contact has the MCPTT ICSI.
    pub has_icsi: bool,
    pub info: Info,
    pub location: Option<Location>,
    /// What a dispatcher has written.
    pub text: Option<String>,
    /// Whether it is an instruction, and not a call for help.
    pub is_order: bool,
}

impl Request {
    /// With the sender's profile.
    pub async fn new<'a>(
        directory: &View,
        sender: McpttId,
        accept_contact: impl IntoIterator<Item = &'a str>,
        info: Info,
        location: Option<Location>,
    ) -> sqlx::Result<Self> {
        let (has_icsi, is_from_partner) =
            (feature::accepts_icsi(accept_contact), directory.partner_of(&sender).is_some());
        Ok(Self {
            id: Uuid::now_v7(),
            profile: directory.user(&sender).await?,
            sender,
            is_from_partner,
            from_iwf: false,
            from_api: false,
            from_dispatcher: false,
            is_for_call: false,
            has_icsi,
            info,
            location,
            text: None,
            is_order: false,
        })
    }

    /// The kind of alert that it raises. A call cannot be kept from the members, and so is never a test. Nor is a second press.
    pub fn kind_on(&self, group: &Group) -> Kind {
        let may_be_test = !self.from_api && !self.is_for_call && group.alert_of(&self.sender).is_none();
        match self.is_order {
            true => Kind::Order,
            false if may_be_test && group.testers.contains(&self.sender) => Kind::Test,
            false => Kind::Distress,
        }
    }

    /// Whether a client that the sender has in the group's call may be other than the one that sent this MESSAGE.
    pub fn is_news_to_own_client(&self, group: &Group) -> bool {
        self.from_api || self.from_iwf || group.with_other_clients.contains(&self.sender)
    }

    /// Whose alerts a request about a call may raise or end.
    pub fn whose_alerts(&self) -> Vec<McpttId> {
        crate::group::union([&self.sender, self.originator()], [])
    }

    /// Whose alert the request is about.
    pub fn originator(&self) -> &McpttId {
        self.info
            .originated_by
            .as_ref()
            .filter(|_| self.info.alert_ind.or(self.info.adhoc_alert_ind) == Some(false))
            .unwrap_or(&self.sender)
    }
}
