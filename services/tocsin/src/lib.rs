//! The `tocsin` command: the services, the operator's tools, a local stack and a demo.

/// `println!`, except that a closed pipe does not end the process before it has tidied up.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

mod bench;
mod cli;
mod client;
mod database;
mod demo;
mod dev;
pub mod local;
mod serve;

pub use cli::run;
