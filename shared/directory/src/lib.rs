//! Users, groups, areas, partners and service settings, as the operator provisions them.

mod area;
mod changes;
mod clients;
mod escalation;
mod export;
mod files;
mod follow;
mod memory;
mod model;
mod partners;
mod private_calls;
mod protection;
mod rosters;
mod secrets;
mod senders;
mod served;
mod suspensions;
mod view;
mod webhook;

pub use area::{Area, Ring};
pub use changes::import::{Mode, apply, import, import_with};
pub use changes::remove::{RemovalError, remove};
pub use changes::report::{Difference, Report, Verb};
pub use changes::{Change, Imported, is_empty};
pub use clients::Binding;
pub use escalation::EscalationStep;
pub use export::{GROUP_JSON, export_csv, export_json};
pub use files::sheets::{Mapping, as_text};
pub use files::{DirectoryFile, FileError, ReadOptions, visible};
pub use follow::Directory;
pub use memory::Part;
pub use memory::rosters::Affiliations;
pub use memory::users::Address;
pub use model::{
    Alias, Group, GroupDocument, GroupType, Home, Partner, Profile, ProtectionPolicy, Service, Text, WithoutRequired,
};
pub use rosters::ROSTER_VERSION;
pub use secrets::reseal;
pub use senders::Sender;
pub use served::{Served, ServerAddresses};
pub use suspensions::{Suspensions, lift_suspension, suspend};
pub use view::View;
pub use webhook::{WEBHOOK_EVENTS, Webhook};
