//! Which services are there.

use serde::{Deserialize, Serialize};

/// Asks every process whether it has a role, as `tocsin serve` names it, and is ready. Only those that are reply.
#[derive(Debug, Serialize, Deserialize)]
pub struct IsServing(pub String);
