//! `tocsin demo`: a local stack, and a simulated crew that speaks real SIP to it.

mod crew;
mod patrol;
mod radio;
mod scenes;

use anyhow::Result;
use clap::Args;

use crate::dev::{self, Stack};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// Keep a crew moving on the console's map afterwards, until Ctrl-C
    #[arg(long)]
    stay: bool,
    #[command(flatten)]
    dev: dev::Options,
}

pub async fn run(Options { stay, mut dev }: Options) -> Result<()> {
    let settings = &mut dev.settings;
    settings.sip_listen.get_or_insert_with(|| "127.0.0.1:0".into());
    settings.http_listen.get_or_insert_with(|| "127.0.0.1:0".into());
    settings.log.get_or_insert_with(|| "warn".into());
    // The crew stands in for the core, and knows only the default identities.
    (settings.sip_core, settings.participating_psi, settings.controlling_psi) = (None, None, None);
    let stack = Stack::start("demo", dev, true).await?;
    let outcome = async {
        scenes::play(&stack).await?;
        say!("\nEveryone was told what they had to be.");
        if !stay {
            return Ok(());
        }
        let mut patrol = patrol::Patrol::start(&stack).await?;
        let outcome = tokio::select! {
            outcome = stack.stay() => outcome,
            failure = patrol.run(&stack) => failure,
        };
        patrol.stop().await;
        outcome
    };
    let outcome = outcome.await;
    stack.stop().await;
    outcome
}
