//! What the participating function passes to the controlling function.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::{Info, Location};
use uuid::Uuid;

/// A request to raise or cancel an alert (TS 24.379 12.1.2.1 steps 6 to 12).
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EmergencyNotification {
    /// The same for every repeat of the request.
    pub key: Uuid,
    /// The client's mcptt-info, in which `<mcptt-calling-user-id>` can now be believed.
    pub info: Info,
    /// The client's location.
    pub location: Option<Location>,
    /// The client's Accept-Contact values.
    pub accept_contact: Vec<String>,
}

impl EmergencyNotification {
    /// A notification with these bodies.
    pub fn new<'a>(
        key: Uuid,
        info: Info,
        location: Option<Location>,
        accept_contact: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        Self { key, info, location, accept_contact: accept_contact.into_iter().map(str::to_owned).collect() }
    }
}
