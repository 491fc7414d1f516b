//! What calls do to the emergency and imminent peril states (TS 24.379 6.2.8.1, annex G).

use tocsin_mcptt::{GroupId, Info, Location, Urgency};

use super::{Meg, Megc, Mig, State};
use crate::event::Event;

impl State {
    /// Takes the body of an INVITE or a re-INVITE, and gives what to show.
    pub fn on_invite(&mut self, info: &Info, location: Option<&Location>) -> Vec<Event> {
        let mut info = info.clone();
        info.emergency_ind = info.emergency();
        // Beside an emergency, false means that it comes without an alert, and not that one has ended.
        info.alert_ind = info.alert_ind.filter(|stands| *stands || info.emergency_ind != Some(true));
        if let Some(group) = info.calling_group_id.as_ref().filter(|_| info.emergency_ind == Some(false)) {
            self.group_mut(group).megc = Megc::Capable;
        }
        self.on_message(&info, location)
    }

    /// The server has accepted the user's own request to begin or end an urgency.
    pub fn on_own_urgency(&mut self, group: &GroupId, urgency: Urgency, is_on: bool) {
        self.in_emergency |= urgency == Urgency::Emergency && is_on;
        let group = self.group_mut(group);
        match (urgency, is_on) {
            (Urgency::Normal, _) => {}
            (Urgency::Emergency, true) => {
                (group.meg, group.megc, group.mig) = (Meg::InProgress, Megc::Granted, Mig::NoImminentPeril)
            }
            (Urgency::Emergency, false) => (group.meg, group.megc) = (Meg::NoEmergency, Megc::Capable),
            (Urgency::ImminentPeril, true) => group.mig = Mig::InProgress,
            (Urgency::ImminentPeril, false) => group.mig = Mig::NoImminentPeril,
        }
    }

    /// Takes the body of an INFO that follows a request which was granted only in part (6.2.8.1.13).
    pub fn on_correction(&mut self, group: &GroupId, info: &Info) {
        let group = self.group_mut(group);
        if info.imminentperil_ind == Some(false) && info.emergency() == Some(true) {
            (group.meg, group.mig) = (Meg::InProgress, Mig::NoImminentPeril);
        }
    }
}
