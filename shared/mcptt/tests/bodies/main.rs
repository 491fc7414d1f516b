//! What real peers send, and the one form that is written back.

mod criteria;
mod identity;
mod info;
mod location;
mod media;
mod xml;

/// Property tests give the same cases on every run.
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(24379), failure_persistence: None, ..Config::default() }
}
