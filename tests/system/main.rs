//! The built binary, one process per service, over real PostgreSQL, NATS and sockets.

mod adhoc_alerts;
mod bad_input;
mod cancellation;
mod commands;
mod delivery;
mod directory;
mod group_alerts;
mod harness;
mod judges;
mod lab;
mod location;
mod operations;
mod partners;
mod transport;
mod two_systems;
