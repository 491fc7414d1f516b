//! The client's procedures and states (TS 24.379 12.1.1, annex G).

use std::collections::HashMap;

use tocsin_mcptt::info::{ALERTED, UNACKNOWLEDGED};
use tocsin_mcptt::{ClientId, GroupId, Info, Location, McpttId};

use crate::event::Event;

mod adhoc;
mod calls;

/// The MCPTT emergency alert state, and likewise that of an adhoc group emergency alert.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum AlertState {
    /// MEA 1.
    #[default]
    NoAlert,
    /// MEA 2.
    ConfirmPending,
    /// MEA 3.
    Initiated,
    /// MEA 4.
    CancelPending,
}

/// The MCPTT emergency group state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Meg {
    /// MEG 1.
    #[default]
    NoEmergency,
    /// MEG 2.
    InProgress,
}

/// The MCPTT emergency group call state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Megc {
    /// MEGC 1.
    #[default]
    Capable,
    /// MEGC 2.
    Requested,
    /// MEGC 3.
    Granted,
}

/// The MCPTT imminent peril group state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mig {
    /// MIG 1.
    #[default]
    NoImminentPeril,
    /// MIG 2.
    InProgress,
}

/// What the client knows of one group.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupState {
    /// Its emergency.
    pub meg: Meg,
    /// The user's own emergency call on it.
    pub megc: Megc,
    /// Its imminent peril.
    pub mig: Mig,
}

/// A request to cancel an alert.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cancellation {
    /// The alert's group.
    pub group: GroupId,
    /// Whose alert, if not the user's own.
    pub originated_by: Option<McpttId>,
    /// Whether to end the group's emergency too.
    pub end_emergency: bool,
}

impl Cancellation {
    /// Of the user's own alert, and nothing else.
    pub fn new(group: &GroupId) -> Self {
        Self { group: group.clone(), originated_by: None, end_emergency: false }
    }

    /// Of another user's alert instead.
    pub fn of(self, originator: &McpttId) -> Self {
        Self { originated_by: Some(originator.clone()), ..self }
    }

    /// Of the group's emergency too.
    pub fn ending_emergency(self) -> Self {
        Self { end_emergency: true, ..self }
    }
}

/// One client's state.
#[derive(Debug, Clone)]
pub struct State {
    user: McpttId,
    client_id: ClientId,
    alert: AlertState,
    in_emergency: bool,
    groups: HashMap<GroupId, GroupState>,
    /// A receipt names neither its request nor its group, and may come late or twice. So the client remembers only
    /// whether its own alert may have been cancelled, and which group's emergency it last asked to end.
    is_cancelling: bool,
    ending_emergency: Option<GroupId>,
    adhoc_alert: AlertState,
    adhoc_group: Option<GroupId>,
}

impl State {
    /// A client with no alert and no emergency.
    pub fn new(user: McpttId, client_id: ClientId) -> Self {
        Self {
            user,
            client_id,
            alert: AlertState::NoAlert,
            in_emergency: false,
            groups: HashMap::new(),
            is_cancelling: false,
            ending_emergency: None,
            adhoc_alert: AlertState::NoAlert,
            adhoc_group: None,
        }
    }

    /// The MCPTT emergency alert state.
    pub fn alert(&self) -> AlertState {
        self.alert
    }

    /// The user's own MCPTT emergency state.
    pub fn in_emergency(&self) -> bool {
        self.in_emergency
    }

    /// The states of a group.
    pub fn group(&self, group: &GroupId) -> GroupState {
        self.groups.get(group).copied().unwrap_or_default()
    }

    /// The states of a group, for a call to change.
    pub fn group_mut(&mut self, group: &GroupId) -> &mut GroupState {
        self.groups.entry(group.clone()).or_default()
    }

    /// Raises an alert, and gives the body to send (12.1.1.1).
    pub fn raise(&mut self, group: &GroupId) -> Info {
        self.in_emergency = true;
        self.alert = AlertState::ConfirmPending;
        // The receipt of an earlier cancellation must not end this alert.
        self.is_cancelling = false;
        Info::new().request_uri(group).alert_ind(true).client_id(&self.client_id)
    }

    /// Takes the final response to an alert. After a failure the user is still in an emergency.
    pub fn on_alert_response(&mut self, is_accepted: bool) {
        if self.alert == AlertState::ConfirmPending {
            self.alert = if is_accepted { AlertState::Initiated } else { AlertState::NoAlert };
        }
    }

    /// Cancels an alert, and gives the body to send (12.1.1.2 steps 4 to 7).
    pub fn cancel(&mut self, cancellation: &Cancellation) -> Info {
        let mut info = Info::new().request_uri(&cancellation.group).alert_ind(false).client_id(&self.client_id);
        info.originated_by = cancellation.originated_by.clone().filter(|originator| *originator != self.user);
        info.emergency_ind = cancellation.end_emergency.then_some(false);
        // Step 7. Nothing would lead out of MEA 4 again if the alert were another user's.
        if info.originated_by.is_none() {
            (self.alert, self.is_cancelling) = (AlertState::CancelPending, true);
        }
        if cancellation.end_emergency {
            self.ending_emergency = Some(cancellation.group.clone());
        }
        info
    }

    /// Takes a 4xx, 5xx or 6xx response to a cancellation, with its body if it has one (12.1.1.2).
    pub fn on_cancellation_refused(&mut self, sent: &Info, response: Option<&Info>) {
        if sent.originated_by.is_some() {
            return;
        }
        let stands = response.and_then(|info| info.alert_ind);
        // Without that word from the server, the cancellation may have been stored after all.
        self.is_cancelling &= stands != Some(true);
        // Steps 1 and 2.
        if stands != Some(false) {
            self.alert_stands();
        }
    }

    fn alert_stands(&mut self) {
        if self.alert == AlertState::CancelPending {
            self.alert = AlertState::Initiated;
        }
    }

    /// Takes a MESSAGE from the server, and gives what to show.
    pub fn on_message(&mut self, info: &Info, location: Option<&Location>) -> Vec<Event> {
        // 6.3.2.4.
        if let Some(is_inside) = info.emergency_alert_area_ind {
            return vec![Event::AlertArea { is_inside }];
        }
        // 6.3.3.1.24.
        if let Some((group, alerted)) =
            info.calling_group_id.clone().zip(info.users(ALERTED)).filter(|_| info.adhoc_alert_ind.is_none())
        {
            return vec![Event::Participants {
                group,
                alerted,
                unacknowledged: info.users(UNACKNOWLEDGED).unwrap_or_default(),
            }];
        }
        match (info.is_receipt(), &info.calling_group_id) {
            (true, _) if info.client_id.as_ref() != Some(&self.client_id) => Vec::new(),
            (true, Some(group)) if info.adhoc_alert_ind_rcvd == Some(true) => {
                self.on_adhoc_receipt(group, info).into_iter().collect()
            }
            (true, _) => self.on_receipt(info).into_iter().collect(),
            (_, Some(group)) => self.on_notification(group, info, location),
            _ => Vec::new(),
        }
    }

    /// 12.1.1.2, on receipt of `<alert-ind-rcvd>`.
    fn on_receipt(&mut self, info: &Info) -> Option<Event> {
        let alert_stands = info.alert_ind.filter(|_| info.alert_ind_rcvd == Some(true))?;
        if alert_stands {
            // Step 2.
            self.alert_stands();
        } else if std::mem::take(&mut self.is_cancelling) {
            // Step 1.
            (self.alert, self.in_emergency) = (AlertState::NoAlert, false);
        }
        // Step 3.
        if let Some(group) = self.ending_emergency.take_if(|_| info.emergency_ind == Some(false)) {
            let group = self.group_mut(&group);
            (group.megc, group.meg) = (Megc::Capable, Meg::NoEmergency);
        }
        Some(Event::Receipt {
            alert_stands,
            emergency_stands: info.emergency_ind,
            group: info.calling_group_id.clone(),
        })
    }

    /// 12.1.1.3 steps 1 to 6, and 12.1A.1.3.
    fn on_notification(&mut self, group: &GroupId, info: &Info, location: Option<&Location>) -> Vec<Event> {
        let Some(by) = info.calling_user_id.clone().or_else(|| info.originated_by.clone()) else { return Vec::new() };
        let mut events = Vec::new();
        match info.alert_ind.or(info.adhoc_alert_ind) {
            // Step 1.
            Some(true) => events.push(Event::Alert {
                group: group.clone(),
                originator: by.clone(),
                organization: info.mc_org.clone(),
                position: location.and_then(Location::position),
                criteria: info.adhoc_alert_ind.and(info.criteria.clone()),
                text: None,
            }),
            // Step 2.
            Some(false) => {
                let originator = info.originated_by.clone().unwrap_or_else(|| by.clone());
                events.push(Event::AlertCancelled { group: group.clone(), originator, by: by.clone() });
                if info.adhoc_alert_ind.is_some() {
                    // The receipt that names the group may never have come.
                    if self.adhoc_alert != AlertState::NoAlert && info.originated_by.as_ref() == Some(&self.user) {
                        self.adhoc_group.get_or_insert_with(|| group.clone());
                    }
                    self.end_adhoc_alert(group);
                } else if info.originated_by.as_ref() == Some(&self.user) {
                    self.alert = AlertState::NoAlert;
                }
            }
            None => {}
        }
        // Steps 2c, 3 and 4.
        if let Some(in_progress) = info.emergency_ind {
            self.group_mut(group).meg = if in_progress { Meg::InProgress } else { Meg::NoEmergency };
            events.push(Event::Emergency { group: group.clone(), by: by.clone(), in_progress });
        }
        // Steps 5 and 6.
        if let Some(in_progress) = info.imminentperil_ind {
            self.group_mut(group).mig = if in_progress { Mig::InProgress } else { Mig::NoImminentPeril };
            events.push(Event::ImminentPeril { group: group.clone(), by, in_progress });
        }
        events
    }
}
