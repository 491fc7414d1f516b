//! How urgent a call is, and the Resource-Priority that says so (RFC 8101).

use serde::{Deserialize, Serialize};

use crate::Info;

/// In rising order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Urgency {
    /// An ordinary call.
    #[default]
    Normal,
    /// An imminent peril call.
    ImminentPeril,
    /// An emergency call.
    Emergency,
}

impl Urgency {
    /// What a body's indicators ask for.
    pub fn of(info: &Info) -> Self {
        match (info.emergency(), info.imminentperil_ind) {
            (Some(true), _) => Self::Emergency,
            (_, Some(true)) => Self::ImminentPeril,
            _ => Self::Normal,
        }
    }

    /// Sets this urgency's indicator. An adhoc call has an emergency indicator of its own.
    pub fn indicate(self, info: Info, is_on: bool, is_adhoc: bool) -> Info {
        match self {
            Self::Normal => info,
            Self::ImminentPeril => info.imminentperil_ind(is_on),
            Self::Emergency if is_adhoc => info.adhoc_emergency_ind(is_on),
            Self::Emergency => info.emergency_ind(is_on),
        }
    }

    /// The Resource-Priority, where the service configuration sets no other.
    pub fn default_resource_priority(self) -> &'static str {
        match self {
            Self::Normal => "mcpttp.0",
            Self::ImminentPeril => "mcpttp.10",
            Self::Emergency => "mcpttp.15",
        }
    }
}
