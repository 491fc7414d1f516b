//! Records talk bursts, and has the controlling service store them. Speech never waits for any of this.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rtp_types::RtpPacket;
use tocsin_bus::{Bus, Recorded, Recording, Talked};
use tocsin_runtime::telemetry;
use tocsin_speech::{SAMPLES_PER_FRAME, Speech};
use tocsin_timing::requests::WAIT_AT_ENTRY;
use tokio::sync::mpsc;
use uuid::{Builder, Uuid};

/// Ten minutes at the codec's highest rate.
const MAX_BURST_BYTES: usize = 2 << 20;
/// Half an hour. Made-up timestamps could otherwise stretch a short burst without end.
const MAX_FRAMES: usize = 90_000;
/// While the store is away, so much speech waits: about six hours. Beyond it, only who talked when is kept.
const MAX_WAITING_BYTES: usize = 64 << 20;
const MAX_WAITING_BURSTS: usize = 100_000;
/// Bursts in one event. That many of the longest still fit.
const AT_ONCE: usize = 4;
const TRY_AGAIN_AFTER: Duration = Duration::from_millis(500);
/// A longer jump in the timestamps is no pause, because the floor would have been lost.
const LONGEST_PAUSE: usize = 250;

/// The packets of one burst, as they have come.
#[derive(Default)]
pub struct Tape {
    payloads: Vec<Payload>,
    bytes: usize,
    /// Set if the burst began before its call was one to record.
    pub begins_late: bool,
}

#[derive(PartialEq)]
struct Payload {
    timestamp: u32,
    sequence: u16,
    content: Box<[u8]>,
}

impl Tape {
    pub fn is_empty(&self) -> bool {
        self.payloads.is_empty()
    }

    pub fn push(&mut self, packet: &[u8]) {
        let Ok(packet) = RtpPacket::parse(packet) else { return };
        self.bytes += packet.payload_len();
        if self.bytes <= MAX_BURST_BYTES {
            self.payloads.push(Payload {
                timestamp: packet.timestamp(),
                sequence: packet.sequence_number(),
                content: packet.payload().into(),
            });
        }
    }

    /// In the order of the timestamps, with the pauses between them. Also gives what is missing.
    fn speech(mut self, octet_aligned: bool) -> (Speech, Option<String>) {
        let first = self.payloads.first().map_or(0, |it| it.timestamp);
        let frame_of =
            |it: &Payload| i64::from(it.timestamp.wrapping_sub(first) as i32).div_euclid(SAMPLES_PER_FRAME as i64);
        self.payloads.sort_by_key(frame_of);
        self.payloads.dedup();
        // The frame and the sequence number that the next packet should have.
        let (mut speech, mut next, mut lost) = (Speech::default(), None::<(i64, u16)>, 0);
        for payload in &self.payloads {
            let (frame, sequence) = next.unwrap_or((frame_of(payload), payload.sequence));
            let (gap, skipped) = (
                usize::try_from(frame_of(payload) - frame).unwrap_or_default(),
                payload.sequence.wrapping_sub(sequence),
            );
            lost += usize::from(skipped).min(gap);
            speech.push_pause(if gap <= LONGEST_PAUSE { gap } else { 0 });
            let before = speech.frames();
            lost += usize::from(!speech.push_payload(&payload.content, octet_aligned));
            next = Some((frame_of(payload) + (speech.frames() - before) as i64, payload.sequence.wrapping_add(1)));
            if speech.frames() > MAX_FRAMES {
                break;
            }
        }
        let is_cut = self.bytes > MAX_BURST_BYTES || speech.frames() > MAX_FRAMES;
        let missing = [
            self.begins_late.then(|| "its beginning, from before the call was urgent".into()),
            (lost > 0).then(|| format!("lost or damaged packets: {lost}")),
            is_cut.then(|| "its end, because it is too long".into()),
        ];
        (speech, missing.into_iter().flatten().reduce(|all: String, next| format!("{all}; {next}")))
    }
}

pub struct Recorder {
    waiting: mpsc::Sender<Recording>,
    bytes: Arc<AtomicUsize>,
}

impl Recorder {
    pub fn start(bus: &Bus) -> Self {
        let (waiting, taken) = mpsc::channel(MAX_WAITING_BURSTS);
        let (recorder, watched) = (Self { waiting: waiting.clone(), bytes: Arc::default() }, waiting);
        telemetry::watch_queue("recordings", move || Some(MAX_WAITING_BURSTS - watched.capacity()));
        bus.process().spawn(store_all(bus.clone(), taken, recorder.bytes.clone()));
        recorder
    }

    pub fn keep(&self, talked: Talked, tape: Tape, octet_aligned: bool) {
        let (speech, missing) =
            match (self.bytes.load(Ordering::Relaxed) < MAX_WAITING_BYTES, tape.speech(octet_aligned)) {
                (true, (speech, missing)) => ([Speech::MAGIC, &speech.to_frames()].concat(), missing),
                (false, _) => (Vec::new(), Some("all of it, because the database was away for too long".into())),
            };
        let random = Uuid::new_v4().into_bytes();
        let id = Builder::from_unix_timestamp_millis(
            talked.since as u64 / 1000,
            random.last_chunk().expect("it has 16 bytes"),
        )
        .into_uuid();
        match self.waiting.try_reserve() {
            Ok(place) => {
                self.bytes.fetch_add(speech.len(), Ordering::Relaxed);
                place.send(Recording { id, talked, speech, missing });
            }
            Err(_) => {
                tracing::error!(group = %talked.group, user = %talked.user, "a talk burst cannot be stored, and is lost")
            }
        }
    }
}

/// This service has no database to retry from, so what is not stored yet waits here.
async fn store_all(bus: Bus, mut waiting: mpsc::Receiver<Recording>, bytes: Arc<AtomicUsize>) {
    loop {
        let mut batch = Recorded(Vec::new());
        tokio::select! {
            biased;
            _ = waiting.recv_many(&mut batch.0, AT_ONCE) => {}
            () = bus.process().stopping() => return,
        }
        for attempt in 0_u64.. {
            match bus.request(&batch, WAIT_AT_ENTRY).await {
                Ok(true) => break,
                _ if attempt == 0 => tracing::warn!("recordings cannot be stored just now, and wait in memory"),
                _ => {}
            }
            tokio::time::sleep(TRY_AGAIN_AFTER).await;
        }
        bytes.fetch_sub(batch.0.iter().map(|it| it.speech.len()).sum(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tape(frames: &[u32]) -> Tape {
        let mut tape = Tape::default();
        for frame in frames {
            let timestamp = (u32::MAX - 400).wrapping_add(320 * frame).to_be_bytes();
            tape.push(
                &[&[0x80, 96, 0, *frame as u8][..], &timestamp, &[0; 4], &[0xF0, 0x04], &[*frame as u8; 16], &[0]]
                    .concat(),
            );
        }
        tape
    }

    #[test]
    fn late_and_repeated_packets_are_put_in_order_and_lost_ones_leave_a_gap_and_are_counted() {
        let (speech, missing) = tape(&[1, 0, 2, 2, 5]).speech(true);
        assert_eq!(missing.as_deref(), Some("lost or damaged packets: 2"));
        let frames = Vec::from_iter(speech.payloads(true).map(|it| it.get(2).copied()));
        assert_eq!(frames, [Some(0), Some(1), Some(2), None, None, Some(5)]);
    }

    #[test]
    fn a_burst_for_which_there_is_no_room_is_kept_without_its_speech_and_says_so() {
        let (waiting, mut taken) = mpsc::channel(2);
        let recorder = Recorder { waiting, bytes: Arc::new((MAX_WAITING_BYTES - 1).into()) };
        let kept = [(); 2].map(|()| {
            let (group, user) = ("sip:crew@example.org".parse().unwrap(), "sip:bob@example.org".parse().unwrap());
            recorder.keep(Talked { group, call: Uuid::nil(), user, since: 0, until: 1 }, tape(&[0]), true);
            taken.try_recv().map(|it| (it.speech.is_empty(), it.missing.is_some())).unwrap()
        });
        assert_eq!(kept, [(false, false), (true, true)]);
    }
}
