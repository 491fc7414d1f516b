//! The vocabulary of TS 24.379: identities, bodies, floor packets, warnings and permissions. No I/O.

mod adhoc;
pub mod body;
mod call;
pub mod conference;
pub mod criteria;
pub mod feature;
pub mod floor;
mod identity;
pub mod info;
pub mod location;
mod permission;
mod position;
pub mod presence;
pub mod protection;
pub mod resource_list;
pub mod sdp;
mod warning;
pub mod xcap;
pub mod xml;

pub use adhoc::Exchange;
pub use body::{Bodies, BodyError};
pub use call::{AnswerMode, CallKind, Urgency};
pub use criteria::Criteria;
pub use identity::{ClientId, GroupId, McpttId, PublicIdentity, Uri, UriError};
pub use info::Info;
pub use location::Location;
pub use permission::{GroupPermission, Permission};
pub use position::{Fix, Position};
pub use resource_list::ResourceList;
pub use warning::Warning;
