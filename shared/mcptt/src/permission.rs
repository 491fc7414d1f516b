//! What users and groups may do. An absent permission is denied.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// `allow-MCPTT-Emergency-Alert`, as the documents spell it, means `emergency-alert`.
fn short_name(name: &str) -> String {
    let name = name.trim().to_ascii_lowercase();
    name.trim_start_matches("on-network-").trim_start_matches("allow-").trim_start_matches("mcptt-").to_owned()
}

macro_rules! permissions {
    ($(#[$doc:meta])* $type:ident { $($variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        #[non_exhaustive]
        pub enum $type {
            $(#[doc = concat!("`", $name, "`.")] #[serde(rename = $name)] $variant,)*
        }

        impl $type {
            /// Every permission.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
        }

        impl FromStr for $type {
            type Err = String;

            fn from_str(name: &str) -> Result<Self, String> {
                match short_name(name).as_str() {
                    $($name => Ok(Self::$variant),)*
                    _ => Err(format!("{name:?} is not a permission; the known ones are {}", [$($name,)*].join(", "))),
                }
            }
        }

        impl TryFrom<String> for $type {
            type Error = String;

            fn try_from(name: String) -> Result<Self, String> {
                name.parse()
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str(match self { $(Self::$variant => $name,)* })
            }
        }
    };
}

permissions! {
    /// An action of a user profile (TS 24.484 8.3), named without `allow-`.
    Permission {
        ActivateAlert = "activate-emergency-alert",
        CancelAlert = "cancel-emergency-alert",
        EmergencyGroupCall = "emergency-group-call",
        CancelGroupEmergency = "cancel-group-emergency",
        ImminentPerilCall = "imminent-peril-call",
        CancelImminentPeril = "cancel-imminent-peril",
        ImminentPerilChange = "imminent-peril-change",
        ActivateAdhocAlert = "activate-adhoc-group-emergency-alert",
        CancelAdhocAlert = "cancel-adhoc-group-emergency-alert",
        ReceiveAdhocAlertParticipants = "to-recv-adhoc-group-emergency-alert-participants-info",
        CallOnAdhocAlertGroup = "to-setup-adhoc-group-call-using-emergency-alert-adhoc-group",
        AdhocCall = "adhoc-group-call",
        AdhocCallParticipation = "adhoc-group-call-participation",
        EmergencyAdhocCall = "emergency-adhoc-group-call",
        ImminentPerilAdhocCall = "imminent-peril-adhoc-group-call",
        ReceiveAdhocCallParticipants = "to-recv-adhoc-group-call-participants-info",
        ModifyAdhocCallParticipants = "to-modify-adhoc-group-call-participants-info",
        RequestAffiliatedGroups = "request-affiliated-groups",
        AffiliateOthers = "request-to-affiliate-other-users",
        RecommendAffiliation = "recommend-to-affiliate-other-users",
        QueryAliasOfOthers = "query-functional-alias-other-user",
        TakeOverAlias = "takeover-functional-alias-other-user",
        ReceiveNonAcknowledgedUsers = "to-receive-non-acknowledged-users-information",
        // TS 24.484 has no such action.
        CancelOwnAlert = "cancel-own-emergency-alert",
        PrivateCall = "private-call",
        PrivateCallToAnyUser = "private-call-to-any-user",
        AutomaticCommencement = "automatic-commencement",
        ManualCommencement = "manual-commencement",
        ForceAutoAnswer = "force-auto-answer",
        EmergencyPrivateCall = "emergency-private-call",
        CancelPrivateEmergency = "cancel-private-emergency-call",
        PrivateCallParticipation = "private-call-participation",
        PrivateCallFromAnyUser = "to-receive-private-call-from-any-user",
        FirstToAnswerCall = "request-first-to-answer-call",
        ListenToOthers = "request-remote-initiated-ambient-listening",
        LetOthersListen = "request-locally-initiated-ambient-listening",
        TriggerFloorRequest = "trigger-remote-floor-request",
        // The server has no use for these, and only passes them on in the user's profile.
        FailureRestriction = "failure-restriction",
        RemotePrivateCall = "request-remote-init-private-call",
        RemoteGroupCall = "request-remote-init-group-call",
    }
}

permissions! {
    /// An action of a group document (TS 24.481 7.2), named without `allow-` or `allow-MCPTT-`.
    GroupPermission {
        EmergencyAlert = "emergency-alert",
        EmergencyCall = "emergency-call",
        ImminentPerilCall = "imminent-peril-call",
        ConferenceState = "conference-state",
    }
}
