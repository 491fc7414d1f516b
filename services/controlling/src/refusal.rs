//! Why a request is refused, and the response that says so.

use tocsin_bus::SipResponse;
use tocsin_mcptt::{Info, Warning};

/// Why a request changes nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    /// The request is not marked as MCPTT.
    NoIcsi,
    /// The user or the group may not alert.
    AlertNotAllowed,
    /// The user may not cancel. The answer says what still stands.
    AlertStands {
        emergency_stands: bool,
    },
    /// An order would take the place of its sender's call for help, or count as delivered to those who had their last order.
    OwnAlertStands,
    AdhocAlertNotAllowed,
    /// The user may not cancel or change an adhoc alert.
    AdhocAlertStands,
    /// The criteria cannot be evaluated, for this cause.
    Criteria(String),
    /// An INVITE lacks a feature tag.
    NoFeatureTags,
    /// Its SDP cannot be used, for this cause.
    Media(String),
    /// Its Resource-Priority is above the call's urgency.
    UnfoundedPriority,
    NoPorts,
    /// The ID that a client proposes for an adhoc group is taken.
    IdInUse,
    /// A cancellation also ends the emergency, so it is to be decided again with the call.
    NeedsCall,
    Warning(Warning),
    Other(Box<SipResponse>),
}

impl Refusal {
    /// A 403 whose body says what holds.
    pub fn saying(info: &Info) -> Self {
        Self::Other(SipResponse::new(403).with_part(info).into())
    }

    pub fn explained(warning: Warning, cause: &str) -> Self {
        Self::Other(SipResponse::from(warning).because(cause).into())
    }
}

impl From<Warning> for Refusal {
    fn from(warning: Warning) -> Self {
        Self::Warning(warning)
    }
}

impl From<Refusal> for SipResponse {
    fn from(refusal: Refusal) -> Self {
        let forbidden = SipResponse::new(403);
        match refusal {
            Refusal::NoIcsi => forbidden.because("Accept-Contact lacks the MCPTT ICSI"),
            Refusal::AlertNotAllowed => forbidden.with_part(&Info::new().alert_ind(false)),
            Refusal::AlertStands { emergency_stands } => {
                let mut info = Info::new().alert_ind(true);
                info.emergency_ind = emergency_stands.then_some(true);
                forbidden.with_part(&info)
            }
            Refusal::OwnAlertStands => {
                SipResponse::new(409).because("an alert or an order of this user stands on the group; cancel it first")
            }
            Refusal::AdhocAlertNotAllowed => forbidden.with_part(&Info::new().adhoc_alert_ind(false)),
            Refusal::AdhocAlertStands => forbidden.with_part(&Info::new().adhoc_alert_ind(true)),
            Refusal::Criteria(cause) => SipResponse::from(Warning::CannotDetermineParticipants).because(cause),
            Refusal::NoFeatureTags => forbidden.because("Accept-Contact needs both g.3gpp.mcptt and the MCPTT ICSI"),
            Refusal::Media(cause) => SipResponse::new(488).because(cause),
            Refusal::UnfoundedPriority => forbidden.because("the Resource-Priority is that of a more urgent call"),
            Refusal::NoPorts => SipResponse::try_again().because("the media service is full or away"),
            Refusal::IdInUse => SipResponse::new(482),
            Refusal::NeedsCall => SipResponse::try_again(),
            Refusal::Other(response) => *response,
            Refusal::Warning(warning) => warning.into(),
        }
    }
}
