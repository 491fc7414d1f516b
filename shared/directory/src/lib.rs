//! Users, groups, areas, partners and service settings, as the operator provisions them.

mod area;
mod clients;
mod conflicts;
mod documents;
mod export;
mod file;
mod follow;
mod formats;
mod import;
mod listed;
mod memory;
mod model;
mod partners;
mod remove;
mod rosters;
mod senders;
mod sheet;
mod streaming;
mod view;

pub use area::{Area, Ring};
pub use clients::Binding;
pub use export::{GROUP_JSON, export_csv, export_json};
pub use file::{DirectoryFile, FileError};
pub use follow::Directory;
pub use import::{Change, Imported, import, import_with, is_empty};
pub use memory::Part;
pub use memory::rosters::Affiliations;
pub use memory::users::Address;
pub use model::{Alias, Group, GroupDocument, Home, Partner, Profile, Service, Text};
pub use remove::{RemovalError, remove};
pub use rosters::ROSTER_VERSION;
pub use senders::Sender;
pub use sheet::as_text;
pub use view::View;
