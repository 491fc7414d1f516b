//! Each group's originator raises and cancels alerts, one after another.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use tocsin_runtime::settings::socket_address;
use tocsin_sip::Transport;

use crate::baseline;
use crate::cast::Cast;
use crate::crowd::Crowd;
use crate::samples::Samples;
use crate::sender::Sender;
use crate::stack::Stack;
use crate::tokens::Tokens;

/// The time is shared among so many passes, which the baseline's alternate with.
const PASSES: u32 = 3;
/// Between the alerts of the `--beside` group.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Args, Clone)]
#[group(skip)]
pub struct Options {
    /// Groups that have alerts at the same time
    #[arg(long, default_value_t = 1)]
    groups: usize,
    /// Members of each, beside the originator
    #[arg(long, default_value_t = 1000)]
    members: usize,
    /// For how long
    #[arg(long, default_value_t = 10)]
    seconds: u64,
    #[arg(long, default_value = "tcp")]
    transport: Wire,
    /// Of each service
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=8), conflicts_with = "edge")]
    replicas: u8,
    /// Bind the members in the directory, and not by the tokens of an identity server
    #[arg(long)]
    no_tokens: bool,
    /// Have every member upload a key, and encrypt and sign all that they send and get
    #[arg(long, conflicts_with_all = ["no_tokens", "baseline", "edge"])]
    protected: bool,
    /// Also time a group of so many members, with a pause after each of its alerts
    #[arg(long, value_name = "MEMBERS")]
    beside: Option<usize>,
    /// Further users in the directory
    #[arg(long, default_value_t = 0)]
    users: usize,
    /// Alerts that are stored beforehand
    #[arg(long, default_value_t = 0, conflicts_with = "edge")]
    past: u32,
    /// Take turns with Kamailio on this machine, which sends the same notifications and stores nothing
    #[arg(long, conflicts_with = "edge")]
    baseline: bool,
    /// Measure the deployment at this address, in place of a local stack
    #[arg(long, value_name = "HOST:PORT", requires = "listen")]
    edge: Option<String>,
    /// Where the members take their notifications, over UDP and TCP
    #[arg(long, value_name = "HOST:PORT", requires = "edge")]
    listen: Option<String>,
    /// The deployment's domain
    #[arg(long, default_value = "example.org")]
    domain: String,
    /// Only print the users and groups that the deployment has to import
    #[arg(long)]
    print_directory: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Wire {
    Tcp,
    Udp,
}

impl From<Wire> for Transport {
    fn from(wire: Wire) -> Self {
        match wire {
            Wire::Tcp => Self::Tcp,
            Wire::Udp => Self::Udp,
        }
    }
}

impl Wire {
    pub fn uri(self, address: SocketAddr) -> String {
        format!("sip:{address};transport={}", Transport::from(self).name().to_lowercase())
    }
}

/// What the passes at one server have shown.
#[derive(Default)]
struct Figures {
    rates: Vec<f64>,
    times: Samples,
    beside: Samples,
}

pub async fn run(data: Option<PathBuf>, options: Options) -> Result<()> {
    let Options { groups, members, beside, .. } = options;
    ensure!(groups > 0 && members > 0 && beside != Some(0), "--groups, --members and --beside must exceed 0");
    let sizes = std::iter::repeat_n(members, groups).chain(beside).collect();
    let cast = Cast { domain: options.domain.clone(), sizes, bystanders: options.users };
    if options.print_directory {
        say!("{:#}", cast.directory());
        return Ok(());
    }
    let crowd = Crowd::listen(socket_address("--listen", options.listen.as_deref().unwrap_or("127.0.0.1:0"))?, &cast)?;
    let (mut ours, mut theirs, load) =
        (Figures::default(), Figures::default(), Load { options: &options, cast: &cast, crowd: &crowd });
    if let Some(edge) = &options.edge {
        let edge = socket_address("--edge", edge)?;
        load.warm_up(edge)?;
        (0..PASSES).try_for_each(|_| load.pass(edge, &mut ours))?;
        ours.show("");
        return Ok(());
    }

    let core = options.transport.uri(crowd.udp.local_addr()?);
    let (roles, mut directory) =
        (["edge", "participating", "controlling"].repeat(options.replicas.into()), cast.local_directory());
    let tokens = (!options.no_tokens).then(|| Tokens::new(options.protected)).transpose()?;
    tokens.iter().for_each(|tokens| tokens.adapt(&mut directory));
    let stack = Stack::start_with(data, &roles, &directory, &core, tokens.as_ref()).await?;
    if let Some(tokens) = tokens {
        eprintln!("Binding the members");
        tokens.bind(&cast, &crowd, stack.edge).await?;
        stack.settle().await?;
    }
    stack.store_past(options.past, groups).await?;
    let kamailio = options.baseline.then(|| baseline::start(&stack.path, &cast, &core)).transpose()?;
    let kamailio_at = kamailio.as_ref().map(|(_, address)| *address);
    kamailio_at.into_iter().chain([stack.edge]).try_for_each(|server| load.warm_up(server))?;
    let before = stack.usage().await?;
    for _ in 0..PASSES {
        kamailio_at.into_iter().try_for_each(|server| load.pass(server, &mut theirs))?;
        load.pass(stack.edge, &mut ours)?;
    }
    ours.show("");
    say!("Each of them took {}", stack.usage().await?.each_since(&before, ours.times.0.len() + ours.beside.0.len()));
    say!("Peak memory: {}", stack.peak_memory());
    if options.baseline {
        theirs.show("Kamailio: ");
        say!("Tocsin is {:.2} times as fast", ours.rate() / theirs.rate());
    }
    Ok(())
}

struct Load<'a> {
    options: &'a Options,
    cast: &'a Cast,
    crowd: &'a Arc<Crowd>,
}

impl Load<'_> {
    /// Each group's times.
    fn during(&self, server: SocketAddr, length: Duration) -> Result<Vec<Vec<Duration>>> {
        let until = Instant::now() + length;
        let take_turns = |group| {
            let pause = if group < self.options.groups { Duration::ZERO } else { PAUSE };
            Sender::connect(self.crowd, server, self.options.transport.into())?
                .take_turns(self.cast, group, until, pause)
        };
        std::thread::scope(|threads| {
            let all: Vec<_> =
                (0..self.cast.sizes.len()).map(|group| threads.spawn(move || take_turns(group))).collect();
            all.into_iter().map(|thread| thread.join().expect("it does not panic")).collect()
        })
    }

    fn warm_up(&self, server: SocketAddr) -> Result<()> {
        self.during(server, Duration::ZERO).map(drop)
    }

    fn pass(&self, server: SocketAddr, figures: &mut Figures) -> Result<()> {
        let (started, mut times) =
            (Instant::now(), self.during(server, Duration::from_secs(self.options.seconds) / PASSES)?);
        figures.beside.0.extend(times.split_off(self.options.groups).concat());
        figures.rates.push((times.concat().len() * self.options.members) as f64 / started.elapsed().as_secs_f64());
        figures.times.0.extend(times.concat());
        Ok(())
    }
}

impl Figures {
    /// The median.
    fn rate(&self) -> f64 {
        let mut rates = self.rates.clone();
        rates.sort_by(f64::total_cmp);
        rates[rates.len() / 2]
    }

    fn show(&self, whose: &str) {
        say!("{whose}Notifications a second: {:.0}", self.rate());
        say!("{whose}An alert or a cancellation to the last member: {}", self.times);
        if !self.beside.0.is_empty() {
            say!("{whose}The same for the group beside them: {}", self.beside);
        }
    }
}
