//! A simulated crew that speaks real SIP to a running Tocsin, for `tocsin demo`.

#[macro_use]
extern crate tocsin_local;

mod control_room;
mod crew;
mod patrol;
mod protected;
mod radio;
mod radio_call;
mod scenes;

pub use patrol::Patrol;
pub use protected::play_protected;
pub use scenes::play;

/// Where Tocsin is. It must have the sample directory.
pub struct Target {
    /// Its edge.
    pub sip: std::net::SocketAddr,
    /// Its HTTP routes.
    pub url: String,
    /// The API token.
    pub token: String,
}
