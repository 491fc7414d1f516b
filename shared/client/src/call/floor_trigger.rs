//! The remote emergency floor request (TS 24.379 clause 18).

use tocsin_mcptt::info::{self, FLOOR_REQUEST_TRIGGER};
use tocsin_mcptt::{GroupId, Info, McpttId, Permission, Warning};
use tocsin_sip::{Part, Response};

use super::request::list_of;
use crate::client::Session;
use crate::{Error, Event, Meg};

impl Session {
    pub(crate) async fn trigger_floor_request(&self, user: &McpttId, group: Option<&GroupId>) -> Result<(), Error> {
        self.require(Permission::TriggerFloorRequest)?;
        let mut info = Info::new().req_type(FLOOR_REQUEST_TRIGGER);
        info.request_uri = group.map(Into::into);
        let parts = [Part::new(info::CONTENT_TYPE, info.to_xml()), list_of(std::slice::from_ref(user))];
        self.send(self.new_request("MESSAGE").with_parts(&parts)).await.map(drop)
    }

    pub(crate) fn on_floor_trigger(&self, info: &Info) -> Response {
        let (state, named) = (self.state.lock().clone(), info.calling_group_id.as_ref());
        let legs = self.legs.lock();
        let mut meant = legs.values().filter(|leg| named.map_or(leg.kind.is_private(), |group| *group == leg.group));
        match meant.find(|leg| state.group(&leg.group).meg == Meg::InProgress) {
            None if named.is_some() => self.refusal(Warning::NoEmergencyGroupCall),
            None => self.refusal(Warning::NoEmergencyPrivateCall),
            Some(_) if !state.in_emergency() => self.refusal(Warning::NotInEmergency),
            Some(leg) => {
                let _ = self.events.try_send(Event::AskedToTalk { group: leg.group.clone() });
                Response::new(200)
            }
        }
    }

    pub(crate) fn refusal(&self, warning: Warning) -> Response {
        Response::new(warning.status())
            .with_header("Warning", format!("399 {} \"{}\"", self.config.user.domain(), warning.text()))
    }
}
