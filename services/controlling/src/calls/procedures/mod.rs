//! Calls: prearranged and chat ones (TS 24.379 10.1), private ones (11.1) and adhoc ones (17).

pub mod adhoc_call;
pub mod adhoc_modification;
mod admission;
mod attendance;
mod chat;
pub mod deadlines;
pub mod dialog;
mod draft;
mod ended_alerts;
pub mod group_call;
pub mod lone_alert;
mod places;
pub mod private_call;
mod radio;
pub mod relocation;
pub mod responses;
pub mod urgency;

use tocsin_bus::Within;
use tocsin_mcptt::sdp::{Description, SdpError, Security};
use tocsin_mcptt::{AnswerMode, GroupId, McpttId, ResourceList};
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
    pub sdp: Option<Result<(Description, Security), SdpError>>,
    pub is_from_socket: bool,
    /// With each functional alias replaced by its holders.
    pub list: Option<ResourceList>,
    /// Whether the list named only aliases that nobody holds.
    pub names_vacant_aliases: bool,
    /// Whether it had one entry, which named an alias.
    pub names_one_alias: bool,
    /// Whether it had one entry, which named a holder of the alias that the caller says they were redirected from.
    pub follows_redirection: bool,
    /// For a private call: the listed radio users who may not be called. Our participating function checks the others.
    pub uncallable: Vec<McpttId>,
    pub answer_mode: Option<AnswerMode>,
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
