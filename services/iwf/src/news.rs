//! What an MCPTT notification means, in the gateway's terms.

use serde::{Deserialize, Serialize};
use tocsin_http::Place;
use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use utoipa::ToSchema;

/// A null says nothing: that state stays as it was.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct News {
    /// The group. A partner's receipt does not name it.
    #[schema(value_type = Option<String>)]
    group: Option<GroupId>,
    /// Whose alert it is about. Without an alert, who has changed the group's state.
    #[schema(value_type = Option<String>)]
    originator: Option<McpttId>,
    /// Who has raised or cancelled.
    #[schema(value_type = Option<String>)]
    by: Option<McpttId>,
    /// Whether that alert stands for this user.
    alert: Option<bool>,
    /// The group's in-progress emergency state.
    emergency: Option<bool>,
    /// The group's in-progress imminent peril state.
    imminent_peril: Option<bool>,
    /// Whether the group exists only for this alert.
    adhoc: bool,
    /// The originator's organisation.
    organization: Option<String>,
    /// Where the originator was.
    position: Option<Place>,
    /// What a dispatcher has written with the alert, such as an order to evacuate.
    text: Option<String>,
    /// Set if this user's own cancellation was granted only in part, and so says what still stands.
    refused: Option<Refused>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Refused {
    Alert,
    Emergency,
}

impl News {
    /// A user's own alert has been accepted. Without this, an earlier cancellation would be the last that they heard of it.
    pub fn of_own_alert(user: &McpttId, group: &GroupId) -> Self {
        let user = Some(user.clone());
        Self { group: Some(group.clone()), originator: user.clone(), by: user, alert: Some(true), ..Self::default() }
    }

    /// Of a MESSAGE. `about` is what a receipt leaves out: its user and its group.
    pub fn of_message(info: &Info, location: Option<&Location>, about: Option<(&McpttId, &GroupId)>) -> Option<Self> {
        let group = info.calling_group_id.as_ref().or(about.map(|(_, group)| group)).cloned();
        if info.is_receipt() {
            // TS 29.379 12.2.2 steps 1b viii and 2j.
            let refused = match (info.alert_ind?, info.emergency_ind) {
                (true, None) => return about.map(|(user, group)| Self::of_own_alert(user, group)),
                (true, Some(false)) => Refused::Alert,
                (false, Some(true)) => Refused::Emergency,
                _ => return None,
            };
            return Some(Self { group, refused: Some(refused), ..Self::default() });
        }
        let alert = info.adhoc_alert_ind.or(info.alert_ind);
        let news = Self {
            group,
            originator: info.originated_by.clone().filter(|_| alert == Some(false)).or(info.calling_user_id.clone()),
            by: info.calling_user_id.clone(),
            alert,
            emergency: info.emergency_ind,
            // An emergency replaces a peril, and the notification that said so may have been overtaken.
            imminent_peril: info.imminentperil_ind.or(info.emergency_ind.map(|_| false)),
            adhoc: info.adhoc_alert_ind.is_some(),
            organization: info.mc_org.as_ref().map(|name| name.replace('\0', "")),
            position: location.and_then(Location::position).map(Place::from),
            text: None,
            refused: None,
        };
        alert.or(news.emergency).or(news.imminent_peril).map(|_| news)
    }

    pub fn with_text(self, text: Option<&str>) -> Self {
        Self { text: text.filter(|_| self.alert == Some(true)).map(String::from), ..self }
    }

    /// Of an INVITE, in which a false indicator ends nothing. An adhoc call's urgency ends with the call, unannounced.
    pub fn of_invitation(info: &Info, location: Option<&Location>) -> Option<Self> {
        let mut info = info.clone();
        for indicator in
            [&mut info.alert_ind, &mut info.adhoc_alert_ind, &mut info.emergency_ind, &mut info.imminentperil_ind]
        {
            indicator.take_if(|is_on| !*is_on);
        }
        Self::of_message(&info, location, None).filter(|_| !info.is_session("adhoc") && !info.is_receipt())
    }
}
