//! Adhoc group emergency alerts (TS 24.379 12.1A.1).

use tocsin_mcptt::{Exchange, GroupId, Info};

use super::{AlertState, Cancellation, State};
use crate::event::Event;

impl State {
    /// The state of the user's latest adhoc alert, and its group once the receipt has named it.
    pub fn adhoc_alert(&self) -> (AlertState, Option<&GroupId>) {
        (self.adhoc_alert, self.adhoc_group.as_ref())
    }

    /// Raises an adhoc alert, and gives the body to send (12.1A.1.1).
    pub fn raise_adhoc(&mut self, criteria: &str) -> Info {
        (self.in_emergency, self.adhoc_alert, self.adhoc_group) = (true, AlertState::ConfirmPending, None);
        Info::new().client_id(&self.client_id).adhoc_alert_ind(true).criteria(criteria)
    }

    /// Takes the final response to an adhoc alert, with its body: some servers name the group there too.
    pub fn on_adhoc_response(&mut self, is_accepted: bool, response: Option<&Info>) {
        if self.adhoc_alert == AlertState::ConfirmPending {
            self.adhoc_alert = if is_accepted { AlertState::Initiated } else { AlertState::NoAlert };
            self.adhoc_group = response.and_then(|info| info.calling_group_id.clone()).filter(|_| is_accepted);
        }
    }

    /// Gives the body that changes an adhoc alert's criteria (12.1A.1.4).
    pub fn change_criteria(&self, group: &GroupId, criteria: &str) -> Info {
        let info = Info::new().request_uri(group).client_id(&self.client_id).adhoc_alert_ind(true);
        info.req_type(Exchange::ChangeCriteria).criteria(criteria)
    }

    /// Cancels an adhoc alert, and gives the body to send (12.1A.1.2).
    pub fn cancel_adhoc(&mut self, cancellation: &Cancellation) -> Info {
        if self.adhoc_group.as_ref() == Some(&cancellation.group) {
            self.adhoc_alert = AlertState::CancelPending;
        }
        let mut info = Info::new().request_uri(&cancellation.group).client_id(&self.client_id).adhoc_alert_ind(false);
        info.originated_by = cancellation.originated_by.clone().filter(|originator| *originator != self.user);
        info
    }

    /// Takes a 4xx, 5xx or 6xx response to the cancellation of an adhoc alert.
    pub fn on_adhoc_cancellation_refused(&mut self, group: &GroupId) {
        if self.adhoc_alert == AlertState::CancelPending && self.adhoc_group.as_ref() == Some(group) {
            self.adhoc_alert = AlertState::Initiated;
        }
    }

    /// 12.1A.1.3.
    pub(super) fn on_adhoc_receipt(&mut self, group: &GroupId, info: &Info) -> Option<Event> {
        let (alert_stands, is_change) = (info.adhoc_alert_ind?, Exchange::of(info).is_some());
        if !alert_stands {
            self.end_adhoc_alert(group);
        } else if !is_change && self.adhoc_group.is_none() && self.adhoc_alert != AlertState::NoAlert {
            (self.adhoc_alert, self.adhoc_group) = (AlertState::Initiated, Some(group.clone()));
        }
        Some(Event::AdhocReceipt { group: group.clone(), alert_stands, criteria: info.criteria.clone() })
    }

    pub(super) fn end_adhoc_alert(&mut self, group: &GroupId) {
        if self.adhoc_group.take_if(|own| own == group).is_some() {
            // Only the user can say that their own emergency is over.
            self.in_emergency &= self.adhoc_alert != AlertState::CancelPending || self.alert != AlertState::NoAlert;
            self.adhoc_alert = AlertState::NoAlert;
        }
    }
}
