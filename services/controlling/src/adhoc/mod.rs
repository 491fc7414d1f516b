//! Adhoc groups and their alerts (TS 24.379 12.1A). Each procedure is a pure function.

pub mod alert;
pub mod alert_areas;
pub mod cancellation;
pub mod members;
pub mod participants;
