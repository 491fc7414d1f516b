//! The core and every member, on bare sockets and threads. It parses no more than it must, because it shares the
//! machine with what it measures.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::spawn;

use anyhow::{Context, Result};
use memchr::memmem;
use nix::sys::socket::{setsockopt, sockopt};
use parking_lot::{Condvar, Mutex};
use tocsin_mcptt::protection::Cipher;
use tocsin_sip::{Frame, Framer};

use crate::cast::{self, Cast};
use crate::keys;
use crate::onlookers::Onlookers;

/// One group's request, and who has been told of it.
#[derive(Default)]
pub struct Round {
    pub serial: String,
    pub stands: bool,
    /// The first line of the final response.
    pub answer: Option<String>,
    pub is_told: Vec<bool>,
    pub untold: usize,
}

impl Round {
    pub fn is_over(&self) -> bool {
        self.answer.as_ref().is_some_and(|answer| self.untold == 0 || !answer.starts_with('2'))
    }
}

pub struct Crowd {
    pub udp: UdpSocket,
    pub rounds: Vec<(Mutex<Round>, Condvar)>,
    /// The answers to the bystanders' requests.
    pub accepted: AtomicUsize,
    pub refused: AtomicUsize,
    pub onlookers: Onlookers,
    /// By group and member, once they have uploaded keys.
    pub ciphers: OnceLock<Vec<Vec<Cipher>>>,
}

impl Crowd {
    /// Its threads last as long as the process.
    pub fn listen(address: SocketAddr, cast: &Cast) -> Result<Arc<Self>> {
        Self::with_onlookers(address, cast, Onlookers::default())
    }

    /// The same, with bystanders who are sent notifications too.
    pub fn with_onlookers(address: SocketAddr, cast: &Cast, onlookers: Onlookers) -> Result<Arc<Self>> {
        let bind = || TcpListener::bind(address).and_then(|tcp| Ok((UdpSocket::bind(tcp.local_addr()?)?, tcp)));
        let (udp, tcp) = bind().or_else(|_| bind()).with_context(|| format!("cannot listen on {address}"))?;
        setsockopt(&udp, sockopt::RcvBuf, &(4 << 20))?;
        let (rounds, (accepted, refused)) =
            (cast.sizes.iter().map(|_| Default::default()).collect(), Default::default());
        let crowd = Arc::new(Self { udp, rounds, accepted, refused, onlookers, ciphers: OnceLock::new() });
        let (one, other) = (crowd.clone(), crowd.clone());
        spawn(move || tcp.incoming().flatten().for_each(|stream| one.follow(stream)));
        spawn(move || other.read_datagrams());
        Ok(crowd)
    }

    pub fn cipher(&self, group: usize, member: usize) -> Option<&Cipher> {
        self.ciphers.get()?.get(group)?.get(member)
    }

    pub fn follow(self: &Arc<Self>, stream: TcpStream) {
        let crowd = self.clone();
        spawn(move || crowd.read_stream(stream));
    }

    fn read_stream(&self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (mut framer, mut piece, mut answers) = (Framer::new(1 << 20), vec![0; 128 << 10], Vec::new());
        while let size @ 1.. = stream.read(&mut piece)? {
            framer.buffer.extend_from_slice(&piece[..size]);
            while let Some(frame) = framer.next_frame() {
                match frame {
                    Frame::Message(message) => _ = self.take(&message, &mut answers),
                    Frame::Lost(cause) => return Err(io::Error::other(cause)),
                    _ => {}
                }
            }
            stream.write_all(&answers)?;
            answers.clear();
        }
        Ok(())
    }

    fn read_datagrams(&self) {
        let (mut datagram, mut answer) = (vec![0; 65_536], Vec::new());
        while let Ok((size, source)) = self.udp.recv_from(&mut datagram) {
            self.take(&datagram[..size], &mut answer);
            if !answer.is_empty() {
                let _ = self.udp.send_to(&answer, source);
                answer.clear();
            }
        }
    }

    fn take(&self, message: &[u8], answers: &mut Vec<u8>) -> Option<()> {
        let after = |text: &[u8], name: &str| memmem::find(text, name.as_bytes()).map(|at| at + name.len());
        if let Some(status) = message.strip_prefix(b"SIP/2.0 ").filter(|status| !status.starts_with(b"1")) {
            let call_id = &message[after(message, "\nCall-ID: ")?..];
            let Some((round, over)) = self.rounds.get(cast::place(call_id)?.0) else {
                if status.starts_with(b"2") { &self.accepted } else { &self.refused }.fetch_add(1, Relaxed);
                return None;
            };
            let mut round = round.lock();
            if call_id[after(call_id, ".")?..].starts_with(round.serial.as_bytes()) {
                round.answer = Some(String::from_utf8_lossy(&status[..memchr::memchr(b'\r', status)?]).into());
            }
            return round.is_over().then(|| _ = over.notify_one());
        }
        let (answered, body) = (answers.len(), &message[answer(message, answers)..]);
        let (group, member) = cast::place(message.strip_prefix(b"MESSAGE ")?)?;
        let Some((round, over)) = self.rounds.get(group) else {
            if self.onlookers.are_silent {
                answers.truncate(answered);
            }
            return self.onlookers.take(member, body);
        };
        let stands = match self.cipher(group, member) {
            Some(cipher) => keys::alert_stands(body, cipher)?,
            None => body[after(body, "<alert-ind type=\"Normal\"><mcpttBoolean>")?..].starts_with(b"true"),
        };
        let mut round = round.lock();
        if member > 0 && stands == round.stands && !std::mem::replace(round.is_told.get_mut(member)?, true) {
            round.untold -= 1;
        }
        round.is_over().then(|| _ = over.notify_one())
    }
}

/// Writes the 200 to a request, and gives the length of its head.
fn answer(message: &[u8], out: &mut Vec<u8>) -> usize {
    if message.starts_with(b"SIP/") {
        return 0;
    }
    out.extend_from_slice(b"SIP/2.0 200 OK\r\n");
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', message) {
        let line = &message[std::mem::replace(&mut start, end + 1)..=end];
        if line.starts_with(b"To:") {
            out.extend_from_slice(line.trim_ascii_end());
            out.extend_from_slice(b";tag=bench\r\n");
        } else if ["Via:", "From:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name.as_bytes())) {
            out.extend_from_slice(line);
        } else if line == b"\r\n" {
            break;
        }
    }
    out.extend_from_slice(b"Content-Length: 0\r\n\r\n");
    start
}
