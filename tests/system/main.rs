//! The built binary, one process per service, over real PostgreSQL, NATS and sockets.

mod adhoc_alerts;
mod adhoc_calls;
mod bad_input;
mod call_dialogs;
mod call_judges;
mod cancellation;
mod commands;
mod delivery;
mod directory;
mod gateway;
mod group_alerts;
mod group_calls;
mod harness;
mod interworking;
mod judges;
mod lab;
mod location;
mod operations;
mod partners;
mod speech;
mod transport;
mod two_systems;
