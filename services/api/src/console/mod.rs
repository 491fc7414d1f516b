//! The console: its files, which hold no data, and the routes that only it needs.

pub mod files;
pub mod map;
pub mod names;
pub mod session;
