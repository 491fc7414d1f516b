//! What the clients have seen, in the order in which they saw it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// One user's alerts on one group. For an adhoc alert, that is one alert.
pub type Topic = String;

/// What a request or a notification says of its topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Change {
    pub stands: bool,
    /// Alert n of the topic is step 2n, and its cancellation 2n + 1. A withdrawal or a correction has none.
    pub step: Option<u32>,
}

impl Change {
    pub fn at(step: u32) -> Self {
        Self { stands: step.is_multiple_of(2), step: Some(step) }
    }

    pub fn without_step(stands: bool) -> Self {
        Self { stands, step: None }
    }

    pub fn agrees_with(self, other: Self) -> bool {
        self.stands == other.stands && self.step.zip(other.step).is_none_or(|(one, other)| one == other)
    }
}

#[derive(Debug, Clone)]
pub enum Event {
    /// A request is about to be sent, which may overtake what is still owed on the topic.
    Asked { topic: Topic },
    /// It has had its 200, so these members are owed its change.
    Accepted { topic: Topic, change: Change, members: Vec<String>, is_new_alert: bool },
    /// A member has answered a notification with 200.
    Heard { topic: Topic, change: Change, member: String },
    /// The gateway has read an alert that PostgreSQL lacks. It comes again once it is stored, perhaps after what that had.
    HeardEarly { topic: Topic, change: Change, member: String },
    /// A fault of PostgreSQL begins or is healed.
    DatabaseAway(bool),
    /// A request has had a final answer that it does not deserve.
    Refused(String),
    /// A call that was answered has carried no speech for so long, up to now.
    Silence { length: Duration, is_over: bool },
    /// An INVITE has had no 200 in time.
    CallFailed,
    /// A call has ended: by its caller, or else by the server.
    CallEnded { by_caller: bool },
}

#[derive(Default)]
pub struct History {
    pub events: Mutex<Vec<(Instant, Event)>>,
    /// By topic and member.
    latest: Mutex<HashMap<(Topic, String), Change>>,
}

impl History {
    pub fn record(&self, event: Event) {
        let mut events = self.events.lock();
        if let Event::Heard { topic, change, member } | Event::HeardEarly { topic, change, member } = &event {
            self.latest.lock().insert((topic.clone(), member.clone()), *change);
        }
        events.push((Instant::now(), event));
    }

    /// Prints the last of what has led to a finding of the checker's, which names a member, a topic and a time.
    pub fn show_story_of(&self, finding: &str) {
        let (events, words) = (self.events.lock(), Vec::from_iter(finding.split(' ')));
        let until: f64 = words[words.len() - 2].parse().unwrap();
        for (at, event) in events.iter().map(|(at, event)| ((*at - events[0].0).as_secs_f64(), event)) {
            let is_part = match event {
                Event::Asked { topic } | Event::Accepted { topic, .. } => words.contains(&topic.as_str()),
                Event::Heard { topic, member, .. } | Event::HeardEarly { topic, member, .. } => {
                    words.contains(&topic.as_str()) && member == words[0]
                }
                _ => false,
            };
            if is_part && (until - 45.0..until + 5.0).contains(&at) {
                println!("{at:7.2} s: {event:?}");
            }
        }
    }

    /// This only paces the clients. The checker works it out for itself.
    pub fn have_heard(&self, topic: &str, members: &[String], change: Change) -> bool {
        let latest = self.latest.lock();
        members
            .iter()
            .all(|member| latest.get(&(topic.into(), member.clone())).is_some_and(|it| it.agrees_with(change)))
    }
}
