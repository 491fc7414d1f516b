//! `tocsin check`: whether a deployment's services are ready. It raises no alert, and changes nothing.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use tocsin_bus::{Bus, IsServing};
use tocsin_database::{connect_within, has_migrations};
use tocsin_runtime::{Process, Settings};

use crate::serve::Role;

const ANSWER_WITHIN: Duration = Duration::from_secs(1);

pub async fn run(roles: &[Role], patience: Duration, settings: &Settings) -> Result<()> {
    let (bus, deadline) = (Bus::connect(settings, &Process::default()).await?, Instant::now() + patience);
    let mut down = Vec::new();
    let mut note = |part: &str, fault: Option<String>| {
        say!("{part}: {}", fault.as_deref().unwrap_or("ready"));
        down.extend(fault.map(|_| part.to_owned()));
    };

    let fault = match connect_within(settings, patience, |_| {}).await {
        Ok(mut connection) => {
            let is_migrated = by(deadline, async || has_migrations(&mut connection).await.unwrap_or(false)).await;
            (!is_migrated).then(|| "it takes no writes, or lacks migrations".into())
        }
        Err(error) => Some(error.to_string()),
    };
    note("postgresql", fault);
    let has_bus = by(deadline, async || bus.answers_within(ANSWER_WITHIN).await).await;
    note("nats", (!has_bus).then(|| "it does not answer, or refuses these credentials".into()));
    let roles = if roles.is_empty() { Role::value_variants() } else { roles };
    for role in roles.iter().filter_map(Role::to_possible_value).filter(|_| has_bus) {
        let question = IsServing(role.get_name().into());
        let is_ready = by(deadline, async || bus.request(&question, ANSWER_WITHIN).await.is_ok()).await;
        note(role.get_name(), (!is_ready).then(|| "no replica is ready".into()));
    }
    ensure!(down.is_empty(), "not ready: {}", down.join(", "));
    Ok(())
}

/// It is asked at least once.
async fn by(deadline: Instant, mut holds: impl AsyncFnMut() -> bool) -> bool {
    while !holds().await {
        if Instant::now() >= deadline {
            return false;
        }
        tokio::time::sleep(ANSWER_WITHIN / 4).await;
    }
    true
}
