//! A test's own subscription on the bus.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use serde_json::Value;

use super::Stack;

pub struct Tap {
    /// Dropping it needs the runtime.
    events: Option<async_nats::Subscriber>,
    nats: async_nats::Client,
    runtime: tokio::runtime::Runtime,
}

impl Tap {
    /// Gets a copy of each event from now on.
    pub fn beside(stack: &Stack, subject: &'static str) -> Self {
        Self::new(stack, async |nats| nats.subscribe(subject).await.unwrap())
    }

    /// Stands for a replica that dies with the first event that it is given.
    pub fn doomed_replica(stack: &Stack, subject: &'static str) -> Self {
        Self::new(stack, async |nats| {
            let mut events = nats.queue_subscribe(subject, "tocsin".into()).await.unwrap();
            events.unsubscribe_after(1).await.unwrap();
            events
        })
    }

    fn new(stack: &Stack, subscribe: impl AsyncFnOnce(&async_nats::Client) -> async_nats::Subscriber) -> Self {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let nats = runtime.block_on(async_nats::connect(&stack.settings["TOCSIN_NATS_URL"])).unwrap();
        let events = Some(runtime.block_on(subscribe(&nats)));
        // The answer to this shows that the server has the subscription.
        runtime.block_on(nats.request("nobody", "".into())).unwrap_err();
        Self { events, nats, runtime }
    }

    pub fn message_within(&mut self, time: Duration) -> Option<async_nats::Message> {
        let events = self.events.as_mut()?;
        self.runtime.block_on(async { tokio::time::timeout(time, events.next()).await }).ok()?
    }

    pub fn next_within(&mut self, time: Duration) -> Option<Value> {
        self.message_within(time).map(|message| serde_json::from_slice(&message.payload).unwrap())
    }

    pub fn events(&mut self) -> impl Iterator<Item = Value> {
        let until = Instant::now() + super::PATIENCE;
        let next = move || until.checked_duration_since(Instant::now()).and_then(|left| self.next_within(left));
        std::iter::repeat_with(next).map(|event| event.expect("the event that is waited for"))
    }

    pub fn send(&self, subject: &'static str, event: &Value) {
        self.runtime.block_on(self.nats.request(subject, event.to_string().into())).unwrap();
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let _context = self.runtime.enter();
        self.events = None;
    }
}
