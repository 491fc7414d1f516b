//! Calls. `state`, `leg` and `procedures` are pure. The rest is their shell: requests in, and SIP and media state out.

pub mod dispatch;
pub mod floor_keys;
pub mod leg;
pub mod ports;
pub mod procedures;
pub mod relays;
pub mod render;
pub mod requests;
pub mod rosters;
pub mod state;
pub mod suspensions;
pub mod tables;
