//! PostgreSQL: the pool, the migrations, the directory, the outbox and the audit trail.
//!
//! The services use no explicit transactions. Each change is one statement, so a replica that is paused or cut
//! off holds no lock.

pub mod audit;
mod batcher;
mod connection;
mod deadline;
pub mod directory;
mod list;
pub mod outbox;
mod pool;
mod servers;
mod writable;

/// Another name for it.
pub use batcher::StatementBatcher as Together;
pub use batcher::{MOST_MEMBERS_TOGETHER, Statement, StatementBatcher};
pub use connection::{connect_once, migrate};
pub use deadline::within_deadline;
pub use list::{column, joined, parsed, split};
pub use pool::Pool;
