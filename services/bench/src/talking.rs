//! A member's speech and floor control sockets, and what they observe.

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::{TimeVal, TimeValLike};
use parking_lot::Mutex;
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::sdp::{self, Description, FloorControl, Format};
use tocsin_sip::Part;
use tokio::net::UdpSocket;
use tokio::sync::Notify;
use tokio::time::{interval, timeout};

use crate::samples::Samples;
use crate::socket::SentAt;

pub const FRAME: Duration = Duration::from_millis(20);
const PAYLOAD_TYPE: u8 = 97;
/// An RTP header, and a frame of AMR-WB at 23.85 kbit/s.
const PACKET: usize = 12 + 62;

#[derive(Default)]
pub struct Observed {
    pub floor_grant: Mutex<Samples>,
    pub relay: Mutex<Samples>,
    pub to_socket: Mutex<Samples>,
    pub from_socket: Mutex<Samples>,
}

pub struct Member {
    audio: std::net::UdpSocket,
    control: UdpSocket,
    granted: Notify,
    idle: Notify,
    observed: Arc<Observed>,
    /// Set if its call has a speech socket, with how many frames have come from that.
    pub socket: OnceLock<(Arc<SentAt>, AtomicUsize)>,
    octet_aligned: bool,
}

impl Member {
    pub async fn open(observed: &Arc<Observed>, octet_aligned: bool) -> Result<Arc<Self>> {
        let (audio, control) = (std::net::UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0").await?);
        setsockopt(&audio, sockopt::ReceiveTimestamp, &true)?;
        Ok(Arc::new(Self {
            audio,
            control,
            granted: Notify::new(),
            idle: Notify::new(),
            observed: observed.clone(),
            socket: OnceLock::new(),
            octet_aligned,
        }))
    }

    pub fn sdp(&self) -> Result<Part> {
        let floor = FloorControl {
            address: self.control.local_addr()?,
            queueing: true,
            priority: None,
            implicit_request: false,
        };
        let format = Format { payload_type: PAYLOAD_TYPE, octet_aligned: self.octet_aligned, modes: 0 };
        Ok(Part::new(sdp::CONTENT_TYPE, Description::new(self.audio.local_addr()?, format, Some(floor)).to_sdp(1, 1)))
    }

    /// Follows the SDP among a message's bodies.
    pub async fn connect(&self, parts: &[Part]) -> Result<()> {
        let sdp = parts.iter().find(|part| part.content_type == sdp::CONTENT_TYPE).context("there is no SDP")?;
        let server = Description::parse(&sdp.content)?;
        self.audio.connect(server.audio)?;
        Ok(self.control.connect(server.floor.context("there is no floor control")?.address).await?)
    }

    /// The kernel has noted when each packet arrived. Waking a listener for each one would cost the machine more
    /// than relaying it does, and real listeners are on other machines.
    pub fn collect_speech(&self) {
        let (mut packet, mut control) = ([0; PACKET], nix::cmsg_space!(TimeVal));
        loop {
            let mut buffers = [IoSliceMut::new(&mut packet)];
            let received =
                recvmsg::<()>(self.audio.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::MSG_DONTWAIT);
            let Ok((size, Some(ControlMessageOwned::ScmTimestamp(arrived)))) =
                received.and_then(|it| Ok((it.bytes, it.cmsgs()?.next())))
            else {
                return;
            };
            // RTCP reports go to the port above a member's, which may be another member's.
            if packet[1] & 0x7F != PAYLOAD_TYPE {
                continue;
            }
            // A socket encodes at a lower rate, so its packets are shorter.
            let (samples, sent) = match self.socket.get().filter(|_| size < PACKET) {
                Some((at, heard)) => (
                    &self.observed.from_socket,
                    at.by_socket.lock().get(heard.fetch_add(1, Ordering::Relaxed)).copied(),
                ),
                None => (
                    &self.observed.relay,
                    packet.last_chunk().copied().map(u64::from_be_bytes).map(Duration::from_nanos),
                ),
            };
            samples.lock().0.push(
                Duration::from_micros(arrived.num_microseconds() as u64).saturating_sub(sent.unwrap_or_default()),
            );
        }
    }

    pub async fn hear_floor(self: Arc<Self>) {
        let mut packet = [0; 512];
        while let Ok(size) = self.control.recv(&mut packet).await {
            for message in Message::parse_all(&packet[..size]).unwrap_or_default() {
                match message.kind {
                    Kind::Granted => self.granted.notify_waiters(),
                    Kind::Idle => self.idle.notify_waiters(),
                    _ => {}
                }
            }
        }
    }

    /// Nothing is repeated, so a lost floor control message ends the run.
    async fn ask(&self, kind: Kind, ssrc: u32, answered: &Notify) -> Result<Duration> {
        let (answer, asked) = (answered.notified(), Instant::now());
        self.control.send(&Message::new(kind, ssrc).to_bytes()).await?;
        timeout(Duration::from_secs(5), answer).await.with_context(|| format!("a Floor {kind:?} got no answer"))?;
        Ok(asked.elapsed())
    }

    pub async fn talk(&self, ssrc: u32, frames: u16) -> Result<()> {
        let waited = self.ask(Kind::Request, ssrc, &self.granted).await?;
        self.observed.floor_grant.lock().0.push(waited);
        let (mut packet, mut pace) = ([0; PACKET], interval(FRAME));
        // Noise, behind the table of contents of one good frame of mode 8.
        fastrand::fill(&mut packet);
        packet[12..14].copy_from_slice(if self.octet_aligned { &[0xF0, 0x44] } else { &[0xF4, 0x40] });
        for frame in 0..frames {
            pace.tick().await;
            let header = [0x8000_0000 | u32::from(PAYLOAD_TYPE) << 16 | u32::from(frame), u32::from(frame) * 320, ssrc];
            packet[..12].copy_from_slice(header.map(u32::to_be_bytes).as_flattened());
            let now = UNIX_EPOCH.elapsed()?;
            packet[PACKET - 8..].copy_from_slice(&(now.as_nanos() as u64).to_be_bytes());
            self.socket.get().into_iter().for_each(|(sent_at, _)| sent_at.to_socket.lock().push_back(now));
            self.audio.send(&packet)?;
        }
        pace.tick().await;
        self.ask(Kind::Release, ssrc, &self.idle).await.map(drop)
    }
}
