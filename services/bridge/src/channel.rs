//! Between a radio channel and a speech socket. No sockets and no clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tocsin_mcptt::McpttId;
use tocsin_socket::{Command, Event, Received};

use crate::usrp::{Packet, RATE, SAMPLES};

const FRAME: Duration = Duration::from_millis(20);
/// The packet that ends a burst may be lost.
const KEY_IS_UP_AFTER: Duration = Duration::from_secs(1);
/// A talker's ID counts for a burst that begins this soon.
const NAME_COUNTS_FOR: Duration = Duration::from_secs(2);
const TONE_HERTZ: f32 = 400.0;
const TONE_FRAMES: usize = 25;

#[derive(Debug, PartialEq)]
pub enum Output {
    ToRadio(Packet),
    Command(Command),
    Samples(Vec<i16>),
}

#[derive(Default)]
pub struct Channel {
    pub talkers: Vec<(u32, McpttId)>,
    pub is_connected: bool,
    /// The last talker whom the radio side has named, and when.
    named: Option<(u32, Instant)>,
    /// While a radio talks: when it was last heard, and whether it has been refused.
    keyed: Option<(Instant, bool)>,
    /// Speech for the radios that does not fill a packet yet.
    unsent: VecDeque<i16>,
    is_transmitting: bool,
    /// Whether the call has speech for the radios just now.
    is_taken: bool,
    /// When the next frame of a tone is due, and how many have been sent.
    tone: Option<(Instant, usize)>,
    pub outputs: Vec<Output>,
}

impl Channel {
    pub fn on_radio(&mut self, packet: Packet, now: Instant) {
        match packet {
            Packet::Talker(id, _) => self.named = Some((id, now)),
            Packet::End => self.unkey(now),
            Packet::Voice(samples) => {
                if self.keyed.is_none() {
                    self.key_up(now);
                }
                let Some((heard_at, is_refused)) = &mut self.keyed else { return };
                *heard_at = now;
                self.outputs.extend((!*is_refused && !samples.is_empty()).then_some(Output::Samples(samples)));
            }
        }
    }

    fn key_up(&mut self, now: Instant) {
        self.keyed = Some((now, false));
        let id = self.named.take().filter(|(_, at)| now < *at + NAME_COUNTS_FOR).map(|(id, _)| id);
        let user = self.talkers.iter().find(|(known, _)| Some(*known) == id).map(|(_, user)| user.clone());
        match self.is_connected {
            true => self.outputs.push(Output::Command(Command::Ask { user })),
            false => self.refuse(now),
        }
    }

    fn unkey(&mut self, now: Instant) {
        let Some((_, is_refused)) = self.keyed.take() else { return };
        self.outputs.push(Output::Command(Command::Release));
        // Most radios hear nothing while they transmit, so the tone comes again.
        if is_refused {
            self.tone = Some((now, 0));
        }
        self.named = None;
    }

    fn refuse(&mut self, now: Instant) {
        self.keyed.iter_mut().for_each(|(_, is_refused)| *is_refused = true);
        self.tone = Some((now, 0));
    }

    pub fn on_socket(&mut self, received: Received, now: Instant) {
        match received {
            Received::Samples(samples) => {
                self.is_taken = true;
                self.unsent.extend(samples);
                while self.tone.is_none() && self.unsent.len() >= SAMPLES {
                    let frame = self.unsent.drain(..SAMPLES).collect();
                    self.transmit(frame);
                }
            }
            Received::Event(Event::Denied { .. } | Event::Revoked { .. }) => self.refuse(now),
            Received::Event(Event::Taken { by }) => {
                self.end_transmission();
                let id = self.talkers.iter().find(|(_, user)| Some(user) == by.as_ref()).map_or(0, |(id, _)| *id);
                self.outputs.extend(by.map(|user| Output::ToRadio(Packet::Talker(id, user.user().into()))));
            }
            Received::Event(Event::Idle | Event::Left { .. } | Event::Granted { .. }) => self.end_transmission(),
            Received::Event(_) => {}
        }
    }

    pub fn on_disconnected(&mut self, now: Instant) {
        self.is_connected = false;
        self.end_transmission();
        if self.keyed.is_some_and(|(_, is_refused)| !is_refused) {
            self.refuse(now);
        }
    }

    fn transmit(&mut self, frame: Vec<i16>) {
        self.is_transmitting = true;
        self.outputs.push(Output::ToRadio(Packet::Voice(frame)));
    }

    fn end_transmission(&mut self) {
        self.is_taken = false;
        if self.tone.is_some() {
            return;
        }
        while !self.unsent.is_empty() {
            let frame = (0..SAMPLES).map(|_| self.unsent.pop_front().unwrap_or_default()).collect();
            self.transmit(frame);
        }
        self.outputs.extend(std::mem::take(&mut self.is_transmitting).then_some(Output::ToRadio(Packet::End)));
    }

    pub fn due_at(&self) -> Option<Instant> {
        self.tone.map(|(at, _)| at).into_iter().chain(self.keyed.map(|(at, _)| at + KEY_IS_UP_AFTER)).min()
    }

    pub fn on_time(&mut self, now: Instant) {
        if self.keyed.is_some_and(|(at, _)| at + KEY_IS_UP_AFTER <= now) {
            self.unkey(now);
        }
        match self.tone.take_if(|(at, _)| *at <= now) {
            Some((_, TONE_FRAMES)) if self.is_taken => {}
            Some((_, TONE_FRAMES)) => self.end_transmission(),
            Some((at, sent)) => {
                let sample = |n| (8000.0 * (std::f32::consts::TAU * TONE_HERTZ * n as f32 / RATE as f32).sin()) as i16;
                // Every radio hears it, and none may miss the talker's words for it.
                let mixed = |n| self.unsent.pop_front().unwrap_or_default().saturating_add(sample(n));
                let frame = (sent * SAMPLES..(sent + 1) * SAMPLES).map(mixed).collect();
                self.transmit(frame);
                self.tone = Some((at + FRAME, sent + 1));
            }
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets time pass until nothing is due, and gives the frames that the radios get before the end.
    fn tone_of(channel: &mut Channel) -> usize {
        channel.outputs.clear();
        while let Some(at) = channel.tone.map(|(at, _)| at) {
            channel.on_time(at);
        }
        assert_eq!(channel.outputs.pop(), Some(Output::ToRadio(Packet::End)));
        channel.outputs.len()
    }

    #[test]
    fn a_denied_talker_hears_a_tone_at_once_and_again_after_letting_go() {
        let (mut channel, now) = (Channel { is_connected: true, ..Channel::default() }, Instant::now());
        channel.on_radio(Packet::Voice(vec![1]), now);
        channel.on_socket(Received::Event(Event::Denied { cause: "taken".into() }), now);
        assert_eq!(tone_of(&mut channel), TONE_FRAMES);
        channel.on_radio(Packet::End, now);
        assert_eq!(tone_of(&mut channel), TONE_FRAMES);
    }

    #[test]
    fn the_tone_is_mixed_with_the_talkers_words() {
        let (mut channel, now) = (Channel::default(), Instant::now());
        channel.on_socket(Received::Event(Event::Revoked { cause: "pre_empted".into() }), now);
        channel.on_socket(Received::Samples(vec![7; SAMPLES]), now);
        channel.on_time(now);
        let [Output::ToRadio(Packet::Voice(frame))] = &channel.outputs[..] else { panic!("{:?}", channel.outputs) };
        assert_eq!((frame[0], frame[5]), (7, 8007));
    }

    #[test]
    fn a_tone_is_also_for_one_who_talks_while_the_server_is_away() {
        let mut channel = Channel::default();
        channel.on_radio(Packet::Voice(vec![1]), Instant::now());
        assert!(channel.outputs.is_empty() && tone_of(&mut channel) == TONE_FRAMES);
    }

    #[test]
    fn a_name_counts_for_one_burst_and_a_lost_end_is_made_up_for() {
        let (rita, now): (McpttId, _) = ("sip:rita@example.org".parse().unwrap(), Instant::now());
        let mut channel = Channel { is_connected: true, talkers: vec![(7, rita.clone())], ..Channel::default() };
        channel.on_radio(Packet::Talker(7, String::new()), now);
        channel.on_radio(Packet::Voice(Vec::new()), now);
        channel.on_time(now + KEY_IS_UP_AFTER);
        channel.on_radio(Packet::Voice(Vec::new()), now + KEY_IS_UP_AFTER);
        let commands = [Command::Ask { user: Some(rita) }, Command::Release, Command::Ask { user: None }];
        assert_eq!(channel.outputs, commands.map(Output::Command));
    }
}
