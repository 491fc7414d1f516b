//! Records talk bursts, and has the controlling service store them. Speech never waits for any of this.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;
use rtp_types::RtpPacket;
use tocsin_bus::{Bus, Recorded, Recording, Talked};
use tocsin_runtime::telemetry;
use tocsin_speech::{SAMPLES_PER_FRAME, Speech};
use tocsin_timing::requests::WAIT_AT_ENTRY;
use tokio::sync::mpsc;
use tokio::time::timeout;
use uuid::{Builder, Uuid};

use crate::transport::Handling;

/// Ten minutes at the codec's highest rate.
const MAX_BURST_BYTES: usize = 2 << 20;
/// Half an hour. Made-up timestamps could otherwise stretch a short burst without end.
const MAX_FRAMES: usize = 90_000;
/// While the store is away, so much speech waits: about six hours. Beyond it, only who talked when is kept.
const MAX_WAITING_BYTES: usize = 64 << 20;
const MAX_WAITING_BURSTS: usize = 100_000;
/// An event is full once it has so much speech, or so many bursts. With one more of the longest, it still fits.
const FULL_AT_BYTES: usize = 2 * MAX_BURST_BYTES;
const FULL_AT_BURSTS: usize = 500;
/// Each event wakes three other processes, which take the CPU from speech. So a burst waits for others to go with.
const GATHER_FOR: Duration = Duration::from_millis(500);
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
    /// Set once a packet of SRTP has come, which cannot be played.
    is_protected: bool,
}

#[derive(PartialEq)]
struct Payload {
    timestamp: u32,
    sequence: u16,
    content: Box<[u8]>,
}

impl Tape {
    pub fn is_empty(&self) -> bool {
        self.payloads.is_empty() && !self.is_protected
    }

    pub fn push(&mut self, packet: &[u8], speech: Handling) {
        self.is_protected |= speech == Handling::Protected;
        let (Ok(packet), false) = (RtpPacket::parse(packet), self.is_protected) else { return };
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
    outcomes: Counter<u64>,
}

impl Recorder {
    pub fn start(bus: &Bus) -> Self {
        let (waiting, taken) = mpsc::channel(MAX_WAITING_BURSTS);
        let meter = telemetry::meter();
        let outcomes = meter.u64_counter("tocsin_recordings");
        let outcomes = outcomes.with_description("Talk bursts that were to be recorded, by outcome").build();
        ["kept", "protected", "lost"].into_iter().for_each(|it| outcomes.add(0, &[KeyValue::new("outcome", it)]));
        let (recorder, watched) = (Self { waiting: waiting.clone(), bytes: Arc::default(), outcomes }, waiting);
        telemetry::watch_queue("recordings", move || Some(MAX_WAITING_BURSTS - watched.capacity()));
        bus.process().spawn(store_all(bus.clone(), taken, recorder.bytes.clone()));
        recorder
    }

    pub fn keep(&self, talked: Talked, tape: Tape, octet_aligned: bool) {
        let count = |outcome: &'static str| self.outcomes.add(1, &[KeyValue::new("outcome", outcome)]);
        let (outcome, speech, missing) = if tape.is_protected {
            ("protected", Vec::new(), Some("all of it, because the speech is protected end to end".into()))
        } else if self.bytes.load(Ordering::Relaxed) >= MAX_WAITING_BYTES {
            ("lost", Vec::new(), Some("all of it, because the database was away for too long".into()))
        } else {
            let (speech, missing) = tape.speech(octet_aligned);
            ("kept", [Speech::MAGIC, &speech.to_frames()].concat(), missing)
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
                count(outcome);
            }
            Err(_) => {
                count("lost");
                tracing::error!(group = %talked.group, user = %talked.user, "a talk burst cannot be stored, and is lost")
            }
        }
    }
}

/// This service has no database to retry from, so what is not stored yet waits here.
async fn store_all(bus: Bus, mut waiting: mpsc::Receiver<Recording>, bytes: Arc<AtomicUsize>) {
    loop {
        let first = tokio::select! {
            biased;
            Some(first) = waiting.recv() => first,
            () = bus.process().stopping() => return,
        };
        if waiting.len() < FULL_AT_BURSTS && bytes.load(Ordering::Relaxed) < FULL_AT_BYTES {
            let _ = timeout(GATHER_FOR, bus.process().stopping()).await;
        }
        let batch = gathered(first, &mut waiting);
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

fn gathered(first: Recording, waiting: &mut mpsc::Receiver<Recording>) -> Recorded {
    let (mut bytes, mut all) = (first.speech.len(), vec![first]);
    while bytes < FULL_AT_BYTES
        && all.len() < FULL_AT_BURSTS
        && let Ok(next) = waiting.try_recv()
    {
        bytes += next.speech.len();
        all.push(next);
    }
    Recorded(all)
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
                Handling::Adapted,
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
    fn bursts_that_wait_go_together_until_an_event_is_full() {
        let burst = |bytes| {
            let (group, user) = ("sip:crew@example.org".parse().unwrap(), "sip:bob@example.org".parse().unwrap());
            let talked = Talked { group, call: Uuid::nil(), user, since: 0, until: 1 };
            Recording { id: Uuid::nil(), talked, speech: vec![0; bytes], missing: None }
        };
        let (waiting, mut taken) = mpsc::channel(1000);
        [MAX_BURST_BYTES; 2].into_iter().chain([0; 600]).for_each(|bytes| waiting.try_send(burst(bytes)).unwrap());
        assert_eq!([(); 3].map(|()| gathered(burst(1), &mut taken).0.len()), [3, 500, 102]);
    }

    #[test]
    fn a_burst_for_which_there_is_no_room_is_kept_without_its_speech_and_says_so() {
        let (waiting, mut taken) = mpsc::channel(2);
        let recorder = Recorder {
            waiting,
            bytes: Arc::new((MAX_WAITING_BYTES - 1).into()),
            outcomes: telemetry::meter().u64_counter("unused").build(),
        };
        let kept = [(); 2].map(|()| {
            let (group, user) = ("sip:crew@example.org".parse().unwrap(), "sip:bob@example.org".parse().unwrap());
            recorder.keep(Talked { group, call: Uuid::nil(), user, since: 0, until: 1 }, tape(&[0]), true);
            taken.try_recv().map(|it| (it.speech.is_empty(), it.missing.is_some())).unwrap()
        });
        assert_eq!(kept, [(false, false), (true, true)]);
    }
}
