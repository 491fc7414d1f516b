//! What all of the service's parts share.

use std::sync::Arc;

use tocsin_bus::{Bus, SipResponse};
use tocsin_database::Pool;
use tocsin_directory::{Directory, ServerAddresses, View};
use tocsin_idms::Idms;
use tocsin_mcptt::location::Triggers;
use tocsin_mcptt::{PublicIdentity, Warning};
use tocsin_runtime::Process;

use crate::{limits, signs_of_life, uploads};

pub struct Participating {
    pub bus: Bus,
    pub pool: Pool,
    pub process: Process,
    /// Without one, only the directory binds users.
    pub idms: Option<Idms>,
    pub directory: Arc<Directory>,
    /// Without a SIP core, clients are reached at their registered contacts.
    pub is_lab: bool,
    /// When clients are told to report.
    pub triggers: Triggers,
    pub emergency_triggers: Triggers,
    /// Its root is empty unless that is configured.
    pub addresses: ServerAddresses,
    pub uploads: uploads::Uploads,
    pub limits: limits::Limits,
    pub signs_of_life: signs_of_life::SignsOfLife,
}

/// The answer to a request that is not for this function.
pub fn misdirected(directory: &View, uri: Option<&PublicIdentity>) -> Option<SipResponse> {
    let Some(own) = directory.identities.as_ref().map(|identities| &identities.participating) else {
        return Some(SipResponse::from(Warning::UserUnknown).because("the directory is empty"));
    };
    (uri != Some(own)).then(|| SipResponse::new(404).because(format_args!("this service is {own}")))
}
