//! Users, groups, areas, partners and service settings, as the operator provisions them.

mod area;
mod cache;
mod clients;
mod conflicts;
mod documents;
mod export;
mod file;
mod formats;
mod import;
mod model;
mod partners;
mod remove;
mod senders;
mod sheet;

pub use area::{Area, Ring};
pub use cache::{Directory, View};
pub use clients::Binding;
pub use export::{GROUP_JSON, export_csv, export_json};
pub use file::{DirectoryFile, FileError};
pub use import::{Change, Imported, import, import_with, is_empty};
pub use model::{Alias, Group, GroupDocument, Home, Partner, Profile, Service, Text};
pub use remove::{RemovalError, remove};
pub use senders::Sender;
pub use sheet::as_text;
