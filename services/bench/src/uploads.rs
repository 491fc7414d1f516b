//! Many clients log on at once, each with the upload of a key, while a group has its alerts.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;

use crate::alerts::Wire;
use crate::cast::Cast;
use crate::crowd::Crowd;
use crate::samples::Samples;
use crate::sender::Sender;
use crate::stack::Stack;
use crate::tokens::{Tokens, send_all};

const WATCHED_MEMBERS: usize = 10;
const PAUSE: Duration = Duration::from_millis(50);
const QUIET_FOR: Duration = Duration::from_secs(3);
/// So many log on one after another, before the others.
const ALONE: usize = 20;

#[derive(Args, Clone, Copy)]
#[group(skip)]
pub struct Options {
    /// Clients that log on
    #[arg(long, default_value_t = 20_000)]
    clients: usize,
    /// How many of them are trying at any time. One that is refused tries again after a second
    #[arg(long, default_value_t = 1000)]
    at_once: usize,
}

pub async fn run(data: Option<PathBuf>, Options { clients, at_once }: Options) -> Result<()> {
    ensure!(clients > 0 && at_once > 0, "--clients and --at-once must exceed 0");
    let cast = Cast { domain: "example.org".into(), sizes: vec![WATCHED_MEMBERS], bystanders: ALONE + clients };
    let (crowd, tokens, mut directory) =
        (Crowd::listen(([127, 0, 0, 1], 0).into(), &cast)?, Tokens::new(true)?, cast.local_directory());
    tokens.adapt(&mut directory);
    eprintln!("Making the uploads");
    let mut alone = Vec::from_iter(tokens.log_ons(&cast, 1, cast.bystanders)?.into_iter().map(|(request, _)| request));
    let (others, core) = (alone.split_off(ALONE), Wire::Tcp.uri(crowd.udp.local_addr()?));
    let stack =
        Stack::start_with(data, &["edge", "participating", "controlling"].repeat(2), &directory, &core, Some(&tokens))
            .await?;
    tokens.bind(&cast, &crowd, stack.edge).await?;
    say!("One log-on with an upload, from its PUBLISH to its 200: {}", Samples(send_all(alone, stack.edge, 1).await?));

    let (sender, edge) = (Sender::connect(&crowd, stack.edge, Wire::Tcp.into())?, stack.edge);
    let (quiet, mut busy, started) =
        (sender.take_turns(&cast, 0, Instant::now() + QUIET_FOR, PAUSE)?, Vec::new(), Instant::now());
    std::thread::scope(|threads| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let logging_on = threads.spawn(move || runtime.block_on(send_all(others, edge, at_once)));
        while busy.is_empty() || !logging_on.is_finished() {
            busy.extend(sender.take_turns(&cast, 0, Instant::now(), PAUSE)?);
        }
        logging_on.join().expect("it does not panic")
    })?;
    let seconds = started.elapsed().as_secs_f64();
    say!("{clients} clients have logged on in {seconds:.0} s, {:.0} a second", clients as f64 / seconds);
    say!("An alert or a cancellation to the last of {WATCHED_MEMBERS} members");
    say!("  before that: {}", Samples(quiet));
    say!("  meanwhile:   {}", Samples(busy));
    Ok(())
}
