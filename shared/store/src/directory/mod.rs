//! Users, groups, areas, partners and service settings, as the operator provisions them.

mod area;
mod cache;
mod file;
mod import;
mod model;
mod partners;

pub use area::{Area, Ring};
pub use cache::{Directory, View};
pub use file::{DirectoryFile, FileError};
pub use import::{Imported, import, is_empty};
pub use model::{Group, GroupDocument, Home, Partner, Profile, Service, Text};
