//! The names under which programs written against earlier releases find the database, the directory and the audit
//! trail. New code uses `tocsin_database`, `tocsin_directory` and `tocsin_audit`.

pub mod outbox;

pub use tocsin_audit as audit;
pub use tocsin_database::{
    MOST_MEMBERS_TO_SHARE as MOST_MEMBERS_TOGETHER, Pool, Statement, StatementBatcher as Together, column,
    connect_once, joined, migrate, parsed, split, within_deadline,
};
pub use tocsin_directory as directory;
