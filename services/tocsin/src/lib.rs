//! The `tocsin` command: the services, the operator's tools, a local stack and a demo.

#[macro_use]
pub extern crate tocsin_local as local;

mod check;
mod cli;
mod client;
mod database;
mod demo;
mod dev;
mod kms;
mod serve;

pub use cli::run;
