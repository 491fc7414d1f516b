//! The client's keys, and what they protect (TS 33.180 5.4, 5.6, 9).

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use tocsin_keys::mikey::{self, Addressee, Message, Purpose};
use tocsin_keys::srtp::{FloorGuard, Srtp};
use tocsin_keys::{KeyError, Time};
use tocsin_mcptt::protection::{self, Derivation, FloorKeys, Key, Protection};
use tocsin_mcptt::sdp::Security;
use tocsin_mcptt::xcap::Document;
use tocsin_mcptt::{BodyError, GroupId, McpttId};
use tocsin_sip::{Part, Request, Response};

use crate::client::Session;
use crate::{Config, Error, Keys};

/// What one run of the client has.
pub(crate) struct OwnKeys {
    user: McpttId,
    of_kms: Arc<Keys>,
    server: String,
    /// The CSK.
    shared: Key,
    xml: Protection,
    /// How many floor control streams there have been under it, each with an SSRC of its own.
    streams: AtomicU32,
    /// The RANDs of the private calls that it has taken, each with the time of its message.
    taken: Mutex<HashMap<Vec<u8>, Time>>,
}

fn now() -> Time {
    Time::from_unix_micros(UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64)
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        Self::Keys(error.to_string())
    }
}

impl OwnKeys {
    pub fn of(config: &Config) -> Option<Self> {
        let (of_kms, shared) = (config.keys.clone()?, Purpose::ClientServer.generate());
        let served = || config.documents.as_ref()?.remark(&Document::Service, "security_identity");
        let server =
            config.security_identity.clone().or_else(served).unwrap_or_else(|| config.participating.to_string());
        let cipher = shared.cipher(Derivation::Ts33180, config.user.as_str());
        let xml = Protection { receiving: vec![cipher.clone()], sending: cipher };
        Some(Self {
            user: config.user.clone(),
            of_kms,
            server,
            shared,
            xml,
            streams: AtomicU32::new(1),
            taken: Mutex::default(),
        })
    }

    /// Everyone is taken to have the user's own KMS.
    fn addressee(&self, uri: &str) -> Result<Addressee, KeyError> {
        let time = now();
        Addressee::new(uri, self.of_kms.set_of(self.user.as_str(), time)?.0, time)
    }

    /// The part that brings the server the CSK.
    pub fn upload(&self) -> Result<Part, Error> {
        let message = self.addressee(&self.server)?.message(&self.shared, self.user.as_str(), &self.of_kms)?;
        Ok(Part::new(mikey::CONTENT_TYPE, message))
    }

    /// A new key for a private call, as the offer carries it and as the caller uses it.
    pub fn key_for(&self, callee: &McpttId) -> Result<(Security, Option<Srtp>), Error> {
        let key = Purpose::PrivateCall.generate();
        let offered = self.addressee(callee.as_str())?.for_sdp(&key, self.user.as_str(), &self.of_kms)?;
        Ok((Security::savp(Some(offered)), Srtp::new(&key, true)))
    }

    /// The key in a private call's offer, if it is authentic, new and from this caller. With a key that has been used,
    /// a recording of that call could be played as a new one.
    pub fn key_from(&self, caller: &McpttId, offered: &str) -> Option<Srtp> {
        let message =
            Message::from_sdp(offered).ok().filter(|message| message.is_from(caller.as_str(), &self.of_kms))?;
        let now = now();
        let key = message.open(Purpose::PrivateCall, self.user.as_str(), &self.of_kms, now).ok()?;
        let mut taken = self.taken.lock();
        taken.retain(|_, time| time.0 + mikey::PRIVATE_CALL_SECONDS >= now.0);
        Srtp::new(&key, false).filter(|_| taken.insert(message.rand.bytes().into(), message.time).is_none())
    }

    fn opened(&self, parts: Vec<Part>) -> (Vec<Part>, Result<(), BodyError>) {
        let mut pairs = to_pairs(parts);
        let outcome = self.xml.open(&mut pairs);
        (from_pairs(pairs), outcome)
    }
}

fn to_pairs(parts: Vec<Part>) -> Vec<protection::Part> {
    parts.into_iter().map(|part| (part.content_type, part.content.into())).collect()
}

fn from_pairs(pairs: Vec<protection::Part>) -> Vec<Part> {
    pairs.into_iter().map(|(content_type, content)| Part::new(content_type, content)).collect()
}

impl Session {
    /// The request as it is sent.
    pub(crate) fn protected(&self, request: Request) -> Request {
        match (&self.keys, request.parts()) {
            (Some(keys), Ok(parts)) => request.with_parts(&from_pairs(keys.xml.protect(to_pairs(parts)))),
            _ => request,
        }
    }

    /// A request in the clear, unless its signatures are wrong. One without any is taken, so that no alert is missed.
    pub(crate) fn opened_request(&self, request: Request) -> Result<Request, BodyError> {
        let (Some(keys), Ok(parts)) = (&self.keys, request.parts()) else { return Ok(request) };
        let (parts, outcome) = keys.opened(parts);
        outcome.map(|()| request.with_parts(&parts))
    }

    /// A response in the clear. If its signatures are wrong, it has no XML.
    pub(crate) fn opened_response(&self, response: Response) -> Response {
        match (&self.keys, response.parts()) {
            (Some(keys), Ok(parts)) => response.with_parts(&keys.opened(parts).0),
            _ => response,
        }
    }

    /// For the floor control of a call on a group.
    pub(crate) fn floor_guard(&self, group: &GroupId) -> FloorGuard {
        let document = self.config.documents.as_ref().and_then(|all| all.get(&Document::Group(group.clone())));
        let is_off = document
            .is_some_and(|it| it.descendants("protect-floor-control-signalling").iter().any(|it| it.text == "false"));
        let mut guard = FloorGuard::default();
        if let Some(own) = self.keys.as_ref().filter(|_| self.config.protects_floor_control && !is_off)
            && let Some(keys) = FloorKeys::new([&own.shared], true)
        {
            guard.set_keys(&keys, || Some(own.streams.fetch_add(1, Ordering::Relaxed)));
        }
        guard
    }
}

#[test]
fn a_private_calls_key_is_taken_once_and_only_from_its_caller() {
    let kms = tocsin_keys::lab::Kms::generate("kms.example.org", 86_400);
    let period = kms.certificate().period_at(now());
    let [alice, bob] = ["alice", "bob"].map(|name| {
        let mut config =
            Config::new(format!("sip:{name}@example.org").parse().unwrap(), "127.0.0.1:5060".parse().unwrap());
        config.keys = Some(kms.keys_for(config.user.as_str(), period..period + 2).into());
        OwnKeys::of(&config).unwrap()
    });
    let [first, second] = [(); 2].map(|()| alice.key_for(&bob.user).unwrap().0.key_management.unwrap());
    assert!(bob.key_from(&bob.user, &first).is_none());
    assert_eq!([&first, &first, &second].map(|offer| bob.key_from(&alice.user, offer).is_some()), [true, false, true]);
}
