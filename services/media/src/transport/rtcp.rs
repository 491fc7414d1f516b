//! RTCP receiver reports on what one peer sends (RFC 3550 6.4). Some clients end a call in which they get none.

use std::time::{Duration, Instant};

use rtcp_types::prelude::*;
use rtcp_types::{Compound, Packet, ReceiverReport, ReportBlock, ReportBlockBuilder, Sdes, SdesChunk, SdesItem};

/// A sequence number that is further ahead than this is taken for a late packet (A.1).
const MAX_DROPOUT: u16 = 3000;

/// The time to the next report: 5 s, and chance so that reports do not bunch (6.3.1).
pub fn interval() -> Duration {
    Duration::from_millis(fastrand::u64(2500..7500))
}

/// What is known of one peer's stream.
pub struct Reports {
    ssrc: u32,
    /// Random, as in RFC 7022.
    name: String,
    source: Option<Source>,
    /// The SSRC of the peer's last sender report, the middle of its time, and when it came.
    sender_report: Option<(u32, u32, Instant)>,
}

/// The peer's stream (A.3, A.8).
struct Source {
    ssrc: u32,
    /// Extended sequence numbers.
    first: u32,
    highest: u32,
    received: u32,
    /// How many had been expected and received at the last report.
    reported: (u32, u32),
    /// When the last packet came, and its timestamp.
    last: (Instant, u32),
    jitter: f64,
}

impl Default for Reports {
    fn default() -> Self {
        Self {
            ssrc: fastrand::u32(..),
            name: format!("{:032x}", fastrand::u128(..)),
            source: None,
            sender_report: None,
        }
    }
}

impl Reports {
    /// Counts a speech packet.
    pub fn on_rtp(&mut self, ssrc: u32, sequence: u16, timestamp: u32, now: Instant) {
        let Some(source) = self.source.as_mut().filter(|source| source.ssrc == ssrc) else {
            let (first, last) = (sequence.into(), (now, timestamp));
            self.source =
                Some(Source { ssrc, first, highest: first, received: 1, reported: (0, 0), last, jitter: 0.0 });
            return;
        };
        let ahead = sequence.wrapping_sub(source.highest as u16);
        source.highest = source.highest.wrapping_add(if ahead < MAX_DROPOUT { ahead.into() } else { 0 });
        source.received = source.received.wrapping_add(1);
        let (then, earlier) = std::mem::replace(&mut source.last, (now, timestamp));
        let passed = (now - then).as_secs_f64() * f64::from(tocsin_speech::RATE);
        source.jitter += ((passed - f64::from(timestamp.wrapping_sub(earlier) as i32)).abs() - source.jitter) / 16.0;
    }

    /// Gives whether it is RTCP.
    pub fn on_rtcp(&mut self, datagram: &[u8], now: Instant) -> bool {
        let Ok(mut packets) = Compound::parse(datagram) else { return false };
        if let Some(Ok(Packet::Sr(report))) = packets.next() {
            self.sender_report = Some((report.ssrc(), (report.ntp_timestamp() >> 16) as u32, now));
        }
        true
    }

    /// The packet to send now.
    pub fn next(&mut self, now: Instant) -> Vec<u8> {
        let report = self
            .block(now)
            .into_iter()
            .fold(ReceiverReport::builder(self.ssrc), |it, block| it.add_report_block(block));
        let name = SdesChunk::builder(self.ssrc).add_item(SdesItem::builder(SdesItem::CNAME, &self.name));
        let mut packet = [0; 128];
        let written =
            Compound::builder().add_packet(report).add_packet(Sdes::builder().add_chunk(name)).write_into(&mut packet);
        packet[..written.expect("a report has one block at most")].to_vec()
    }

    /// Nothing if the peer has sent nothing since the last report.
    fn block(&mut self, now: Instant) -> Option<ReportBlockBuilder> {
        let source = self.source.as_mut().filter(|source| source.received != source.reported.1)?;
        let expected = source.highest.wrapping_sub(source.first).wrapping_add(1);
        let (was_expected, was_received) = std::mem::replace(&mut source.reported, (expected, source.received));
        let lately = u64::from(expected.wrapping_sub(was_expected));
        let lost_lately = lately.saturating_sub(source.received.wrapping_sub(was_received).into());
        let (time, delay) = match self.sender_report {
            Some((ssrc, time, at)) if ssrc == source.ssrc => (time, ((now - at).as_secs_f64() * 65_536.0) as u32),
            _ => (0, 0),
        };
        Some(
            ReportBlock::builder(source.ssrc)
                .fraction_lost((256 * lost_lately / lately.max(1)) as u8)
                .cumulative_lost(expected.saturating_sub(source.received).min(0x7F_FFFF))
                .extended_sequence_number(source.highest)
                .interarrival_jitter(source.jitter as u32)
                .last_sender_report_timestamp(time)
                .delay_since_last_sender_report_timestamp(delay),
        )
    }
}

#[cfg(test)]
mod tests {
    use rtcp_types::SenderReport;

    use super::*;

    /// Each block's lost fraction, lost count, highest number, jitter, and the time and delay of the sender's report.
    fn blocks(packet: &[u8]) -> Vec<[u32; 6]> {
        let Some(Ok(Packet::Rr(report))) = Compound::parse(packet).unwrap().next() else { panic!("no report") };
        let fields = |it: ReportBlock| {
            let (time, delay) = (it.last_sender_report_timestamp(), it.delay_since_last_sender_report_timestamp());
            [
                it.fraction_lost().into(),
                it.cumulative_lost(),
                it.extended_sequence_number(),
                it.interarrival_jitter(),
                time,
                delay,
            ]
        };
        report.report_blocks().map(fields).collect()
    }

    #[test]
    fn a_report_counts_losses_across_a_wrap_and_echoes_the_senders_report() {
        let (mut reports, start, mut theirs) = (Reports::default(), Instant::now(), [0; 28]);
        for frame in [0, 1, 3] {
            reports.on_rtp(
                7,
                65_534_u16.wrapping_add(frame as u16),
                320 * frame,
                start + Duration::from_millis(20) * frame,
            );
        }
        SenderReport::builder(7).ntp_timestamp(5 << 16).write_into(&mut theirs).unwrap();
        assert!(reports.on_rtcp(&theirs, start) && !reports.on_rtcp(b"hello", start));
        let later = start + Duration::from_secs(1);
        assert_eq!(blocks(&reports.next(later)), [[64, 1, 65_537, 0, 5, 65_536]]);
        assert!(blocks(&reports.next(later)).is_empty());
    }
}
