//! Group calls: adhoc ones (TS 24.379 clause 17), and prearranged ones as far as emergencies need them (10.1.1.4).

pub mod adhoc_call;
pub mod adhoc_modification;
mod admission;
pub mod deadlines;
pub mod dialog;
mod draft;
mod ended_alerts;
pub mod group_call;
pub mod lone_alert;
mod radio;
pub mod relocation;
pub mod responses;
pub mod urgency;

use tocsin_bus::Within;
use tocsin_mcptt::sdp::{Description, SdpError};
use tocsin_mcptt::{GroupId, ResourceList};
use uuid::Uuid;

pub use self::draft::Draft;
use super::leg::session_timer::TimerHeaders;
use crate::adhoc::members::Checked;
use crate::request::Request;

/// An INVITE or another request of a call, with the facts that the caller has looked up for it.
#[derive(Debug, Clone)]
pub struct Invite {
    /// The sender and the bodies that alerts have too.
    pub request: Request,
    pub key: Uuid,
    pub within: Within,
    pub sdp: Option<Result<Description, SdpError>>,
    /// With each functional alias replaced by its holders.
    pub list: Option<ResourceList>,
    /// Whether the list named only aliases that nobody holds.
    pub names_vacant_aliases: bool,
    /// Whether an Accept-Contact has the `g.3gpp.mcptt` tag.
    pub has_mcptt_tag: bool,
    pub resource_priority: Vec<String>,
    pub timer: TimerHeaders,
    /// Set if it has criteria.
    pub criteria: Option<Checked>,
    /// The group whose keys would secure the call, if that is asked for and there is one.
    pub preconfigured_group: Option<GroupId>,
    /// The leg that has the floor, if the request would end an emergency.
    pub talker: Option<u32>,
}
