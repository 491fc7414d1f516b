//! The shell around the call procedures: requests in, and SIP requests, answers and media state out.

pub mod dispatch;
pub mod relays;
pub mod render;
pub mod requests;
pub mod tables;
