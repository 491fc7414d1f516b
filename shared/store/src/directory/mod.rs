//! Users, groups and service settings, as the operator provisions them.

mod cache;
mod file;
mod import;
mod model;

pub use cache::{Directory, View};
pub use file::{DirectoryFile, FileError};
pub use import::{Imported, import, is_empty};
pub use model::{Group, GroupDocument, Home, Profile, Service, Text};
