//! Identity-based cryptography for MIKEY-SAKKE: [`sakke`] seals a key to an identity, and [`eccsi`] signs as one.
//!
//! No branch and no index depends on a secret. Secrets that are kept or returned are wiped when they are dropped, but
//! copies that the compiler leaves on the stack are not. Random numbers are arguments. The code has had no outside audit.

mod curve;
pub mod eccsi;
mod pairing;
mod parameters;
pub mod sakke;
