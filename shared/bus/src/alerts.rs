//! What the participating function passes to the controlling function.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::{Info, Location};
use uuid::Uuid;

use crate::SipRequest;

/// A request to raise or cancel an alert (TS 24.379 12.1.2.1 steps 6 to 12).
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EmergencyNotification {
    /// The same for every repeat of the request.
    pub key: Uuid,
    /// When it reached the edge, in microseconds of Unix time.
    pub received_at: i64,
    /// The client's mcptt-info, in which `<mcptt-calling-user-id>` can now be believed.
    pub info: Info,
    /// The client's location.
    pub location: Option<Location>,
    /// The client's Accept-Contact values.
    pub accept_contact: Vec<String>,
}

impl EmergencyNotification {
    /// Passes a request on, with these bodies.
    pub fn new(request: &SipRequest, info: Info, location: Option<Location>) -> Self {
        let accept_contact = request.headers("Accept-Contact").map(str::to_owned).collect();
        Self { key: request.key, received_at: request.received_at, info, location, accept_contact }
    }
}
