//! The way to a server, and a group's alerts along it.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use tocsin_sip::Transport;

use crate::cast::{Cast, SERIAL};
use crate::crowd::{Crowd, Round};

const RESEND_AFTER: Duration = Duration::from_millis(500);
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

pub struct Sender {
    pub crowd: Arc<Crowd>,
    server: SocketAddr,
    /// Without one, UDP.
    stream: Option<Mutex<TcpStream>>,
}

pub fn serial() -> String {
    format!("{:016x}", fastrand::u64(..))
}

impl Sender {
    pub fn connect(crowd: &Arc<Crowd>, server: SocketAddr, transport: Transport) -> Result<Self> {
        let stream = (transport == Transport::Tcp).then(|| TcpStream::connect(server)).transpose();
        let stream = stream.with_context(|| format!("cannot connect to {server}"))?;
        if let Some(stream) = &stream {
            crowd.follow(stream.try_clone()?);
        }
        Ok(Self { crowd: crowd.clone(), server, stream: stream.map(Mutex::new) })
    }

    pub fn via(&self) -> Result<(Transport, SocketAddr)> {
        Ok((if self.stream.is_some() { Transport::Tcp } else { Transport::Udp }, self.crowd.udp.local_addr()?))
    }

    pub fn send(&self, requests: &[String]) -> std::io::Result<()> {
        let Some(stream) = &self.stream else {
            return requests
                .iter()
                .try_for_each(|request| self.crowd.udp.send_to(request.as_bytes(), self.server).map(drop));
        };
        let (joined, mut stream) = (requests.concat(), stream.lock());
        let written = stream.write_all(joined.as_bytes());
        // An alert that is waiting goes next.
        parking_lot::MutexGuard::unlock_fair(stream);
        written
    }

    /// Raises and cancels until the time is over, and gives how long each took to its last member and its 200.
    pub fn take_turns(&self, cast: &Cast, group: usize, until: Instant, pause: Duration) -> Result<Vec<Duration>> {
        let alert = |stands| cast.alert(group, stands, self.crowd.cipher(group, 0), self.via()?);
        let (requests, mut times) = ([alert(true)?, alert(false)?], Vec::new());
        while times.is_empty() || Instant::now() < until {
            for (request, stands) in requests.iter().zip([true, false]) {
                times.push(self.round(request, stands, group, cast.sizes[group])?);
                std::thread::sleep(pause);
            }
        }
        Ok(times)
    }

    fn round(&self, request: &str, stands: bool, group: usize, size: usize) -> Result<Duration> {
        let ((round, over), serial) = (&self.crowd.rounds[group], serial());
        let request = [request.replace(SERIAL, &serial)];
        *round.lock() = Round { serial, stands, answer: None, is_told: vec![false; size + 1], untold: size };
        let started = Instant::now();
        self.send(&request)?;
        let mut round = round.lock();
        while over.wait_while_for(&mut round, |round| !round.is_over(), RESEND_AFTER).timed_out() {
            match (&round.answer, started.elapsed() > GIVE_UP_AFTER) {
                (None, true) => bail!("{} does not answer", self.server),
                (_, true) => bail!("{} of {size} members were not told; are they routed to --listen?", round.untold),
                (None, _) if self.stream.is_none() => self.send(&request)?,
                _ => {}
            }
        }
        let answer = round.answer.as_deref().unwrap_or_default();
        ensure!(answer.starts_with('2'), "the answer is {answer}");
        Ok(started.elapsed())
    }
}
