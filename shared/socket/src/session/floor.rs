//! A session's speech and floor control, in both directions.

use std::time::Instant;

use axum::extract::ws::close_code;
use tocsin_mcptt::McpttId;
use tocsin_mcptt::floor::Kind;

use super::Session;
use crate::link::Closing;
use crate::media::Packet;
use crate::talker::Output;
use crate::{Callee, Event};

impl Session {
    pub(super) async fn ask(&mut self, user: Option<McpttId>) {
        match self.seat.acting(user).await {
            Ok(user) => self.talker.ask(self.seat.sockets.is_radio.then_some(user)),
            Err(_) => return self.tell(Event::denied("not_allowed")),
        }
        self.call_for_held_speech().await;
    }

    /// Asking for the floor starts the call of the socket's group, if there is none.
    pub(super) async fn call_for_held_speech(&mut self) {
        if let Some(user) = self.talker.waiting().filter(|_| self.leg.is_none() && self.inviting.is_empty()) {
            self.call(Callee { user, ..Callee::default() }).await;
        }
    }

    pub(super) fn on_samples(&mut self, samples: &[i16]) {
        if !self.talker.speak(&self.from_client.convert(samples)) {
            self.close(Closing(close_code::POLICY, "more than a minute of speech waits for the floor".into()));
        }
    }

    pub(super) fn release(&mut self) {
        self.talker.speak(&self.from_client.finish());
        self.talker.release();
    }

    pub(super) fn send_due(&mut self) {
        // What is said after a `call` is meant for that call, and is to have its urgency.
        self.talker.holds_back = self.is_calling();
        if self.leg.is_some() {
            self.talker.go_on(Instant::now());
        }
        for output in std::mem::take(&mut self.talker.outputs) {
            match (output, &mut self.leg) {
                (Output::Tell(event), _) => self.tell(event),
                (Output::Floor(kind, user), Some(leg)) => leg.client.media.send_floor(kind, user),
                (Output::Frame(samples, is_first), Some(leg)) => leg.client.media.send_frame(&samples, is_first),
                (_, None) => {}
            }
        }
    }

    /// The call is another one, or has moved to another media replica.
    pub(super) fn floor_is_new(&mut self) {
        self.talker.start_afresh();
        self.show_floor(None);
    }

    pub(super) fn on_packet(&mut self, packet: Packet) {
        let messages = match (packet, &mut self.link, &mut self.leg) {
            (Packet::Floor(messages), ..) => messages,
            (Packet::Speech(speech), Ok(link), Some(leg)) if link.takes_speech() => {
                return link.say(&self.to_client.convert(&leg.client.media.decode(&speech)), self.seat.rate);
            }
            (Packet::Speech(_), ..) => return,
        };
        for message in messages {
            self.talker.on_floor(&message, Instant::now());
            self.send_due();
            match message.kind {
                Kind::Taken => {
                    self.show_floor(Some(Event::Taken { by: message.granted_party.and_then(|id| id.parse().ok()) }))
                }
                Kind::Idle => self.show_floor(Some(Event::Idle)),
                Kind::Granted => self.show_floor(None),
                _ => {}
            }
        }
    }

    /// The server repeats itself, and the client is told only of a change.
    fn show_floor(&mut self, floor: Option<Event>) {
        if floor == self.floor {
            return;
        }
        if let Some(Event::Taken { .. }) = std::mem::replace(&mut self.floor, floor.clone()) {
            let rest = self.to_client.finish();
            self.link.iter_mut().for_each(|link| link.say(&rest, self.seat.rate));
            self.leg.iter_mut().for_each(|leg| leg.client.media.forget_talker());
        }
        floor.into_iter().for_each(|event| self.tell(event));
    }
}
