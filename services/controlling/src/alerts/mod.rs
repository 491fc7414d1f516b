//! Alerts on a group of the directory (TS 24.379 12.1, TS 29.379 12.2).
//!
//! `requests` and `members` take the events. Everything else is a procedure, which is a pure function.

pub mod affiliation;
pub mod alert;
pub mod cancellation;
pub mod correction;
mod iwf;
pub mod late_entry;
pub mod members;
pub mod requests;
#[cfg(test)]
mod tests;
