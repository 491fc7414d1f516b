//! `tocsin demo`: a local stack, and a simulated crew that speaks real SIP to it.

use anyhow::Result;
use clap::Args;
use tocsin_demo::{Patrol, Target};
use tocsin_keys::lab::Kms;

use crate::dev::{self, Stack};
use crate::kms::{DAY, present_period};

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
    settings.log.get_or_insert_with(|| "warn".into());
    // The crew stands in for the core, and knows only the default identities.
    (settings.sip_core, settings.participating_psi, settings.controlling_psi) = (None, None, None);
    let kms = Kms::generate("kms.example.org", 30 * DAY);
    let stack = Stack::start("demo", dev, Some(&kms)).await?;
    let target = Target { sip: stack.sip, url: stack.url(), token: stack.token.clone() };
    let outcome = async {
        tocsin_demo::play(&target).await?;
        let present = present_period(&kms);
        tocsin_demo::play_protected(&target, |user| kms.keys_for(user, present..present + 2)).await?;
        say!("\nEveryone was told what they had to be.");
        if !stay {
            return Ok(());
        }
        let mut patrol = Patrol::start(&target).await?;
        let outcome = tokio::select! {
            outcome = stack.stay() => outcome,
            failure = patrol.run(&target) => failure,
        };
        patrol.stop().await;
        outcome
    };
    let outcome = outcome.await;
    stack.stop().await;
    outcome
}
