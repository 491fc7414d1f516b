//! The vocabulary of TS 24.379: identities, XML bodies, warnings and permissions. No I/O.

pub mod body;
pub mod feature;
mod identity;
pub mod info;
pub mod location;
mod permission;
mod warning;
pub mod xml;

pub use body::{Bodies, BodyError};
pub use identity::{ClientId, GroupId, McpttId, PublicIdentity, Uri, UriError};
pub use info::Info;
pub use location::{Location, Position};
pub use permission::{GroupPermission, Permission};
pub use warning::Warning;
