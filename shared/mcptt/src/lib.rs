//! The vocabulary of TS 24.379: identities, XML bodies, warnings and permissions. No I/O.

mod adhoc;
pub mod body;
pub mod criteria;
pub mod feature;
mod identity;
pub mod info;
pub mod location;
mod permission;
mod position;
pub mod resource_list;
mod warning;
pub mod xml;

pub use adhoc::Exchange;
pub use body::{Bodies, BodyError};
pub use criteria::Criteria;
pub use identity::{ClientId, GroupId, McpttId, PublicIdentity, Uri, UriError};
pub use info::Info;
pub use location::Location;
pub use permission::{GroupPermission, Permission};
pub use position::{Fix, Position};
pub use resource_list::ResourceList;
pub use warning::Warning;
