//! An MCPTT client (TS 24.379 10.1.1.2, 11.1, 12.1.1, 12.1A.1, 17.2): [`State`] holds the procedures, without I/O, and [`Client`] runs them over SIP.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use tocsin_client::{Client, Config};
//!
//! let config = Config::new("sip:alice@example.org".parse()?, "127.0.0.1:5060".parse()?);
//! let (client, mut events) = Client::connect(config).await?;
//! client.alert(&"sip:crew@example.org".parse()?, Some("48.8584,2.2945".parse()?)).await?;
//! while let Some(event) = events.recv().await {
//!     println!("{event}");
//! }
//! # Ok(()) }
//! ```

mod call;
mod client;
mod config;
mod digest;
mod error;
mod event;
mod locator;
mod power_on;
mod protection;
mod publish;
mod state;
mod subscriptions;

pub use call::{Call, CallOptions, Callee};
pub use client::Client;
pub use config::{Config, Secret};
pub use error::Error;
pub use event::Event;
pub use power_on::{Documents, Login};
pub use state::{AlertState, Cancellation, GroupState, Meg, Megc, Mig, State};
pub use tocsin_keys::kms::Keys;
pub use tocsin_speech::{Speech, SpeechError};
