//! PostgreSQL: the pool, the migrations, the directory, the outbox and the audit trail.
//!
//! The services use no explicit transactions. Each change is one statement, so a replica that is paused or cut
//! off holds no lock.

pub mod audit;
mod connection;
mod deadline;
pub mod directory;
mod list;
pub mod outbox;
mod pool;
mod servers;
mod together;
mod writable;

pub use connection::{connect_once, migrate};
pub use deadline::within_deadline;
pub use list::{column, joined, parsed, split};
pub use pool::Pool;
pub use together::{MOST_MEMBERS_TOGETHER, Statement, Together};
