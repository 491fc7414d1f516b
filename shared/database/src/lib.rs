//! PostgreSQL: the pool, the migrations and the batching of statements. It knows nothing of MCPTT.
//!
//! The services use no explicit transactions. Each change is one statement, so a replica that is paused or cut
//! off holds no lock.

mod batcher;
mod connection;
mod deadline;
mod list;
mod pool;
mod servers;
mod writable;

pub use batcher::{MOST_MEMBERS_TO_SHARE, Statement, StatementBatcher};
pub use connection::{connect_once, connect_within, has_migrations, latest_migration, migrate};
pub use deadline::{Late, is_slow, within_deadline};
pub use list::{column, joined, parsed, split};
pub use pool::Pool;
pub use writable::{MIGRATED, WRITABLE, require_writable};
