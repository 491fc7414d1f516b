//! Messages, multipart bodies and transactions.

mod multipart;
mod parsing;
mod transactions;

/// Property tests give the same cases on every run.
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(3261), failure_persistence: None, ..Config::default() }
}
