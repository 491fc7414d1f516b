//! How keys are handed over and used in MCPTT (TS 33.180). Nothing here does I/O.
//!
//! A key management server (KMS) gives each identity its [`kms`] keys. With those, a [`mikey`] message carries a key from one
//! identity to another. That key then protects floor control and speech by [`srtp`].

pub mod kms;
pub mod lab;
pub mod mikey;
pub mod srtp;

/// Why keys, or a message that carries one, cannot be used. It never quotes a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(String);

fn error(cause: impl ToString) -> KeyError {
    KeyError(cause.to_string().replace(char::is_control, " "))
}

/// Seconds since 1900, in which key periods are counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// From microseconds of Unix time.
    pub fn from_unix_micros(micros: i64) -> Self {
        Self((micros / 1_000_000 + 2_208_988_800).max(0) as u64)
    }
}
