//! What a handset needs beyond alerts and plain group calls.

mod areas;
mod client;
mod documents;
mod group_calls;
mod microphones;
mod private_calls;
mod rosters;

use serde_json::{Value, json};
use tocsin_mcptt::floor::Kind;
use tocsin_mcptt::{Info, Permission};
use tocsin_sip::{Request, Response};

use crate::harness::*;
use crate::judges::nothing_is_malformed;

const EVERY_ROLE: [&str; 4] = ["edge", "participating", "controlling", "media"];

fn private() -> Info {
    Info::new().session_type("private")
}

/// The cast for calls, with changes to some users and to the crew.
fn cast(users: &[(&str, Value)], crew: Value) -> Value {
    let mut directory = Scene::calls_directory(json!({}));
    for entry in directory["users"].as_array_mut().unwrap() {
        let changes =
            users.iter().filter(|(name, _)| entry["id"] == json!(id(name))).map(|(_, changes)| changes.clone());
        *entry = changes.fold(entry.clone(), merged);
    }
    directory["groups"][0] = merged(directory["groups"][0].take(), crew);
    directory
}

/// Kills some services, and starts others in their place.
fn replace(stack: &mut Stack, roles: &[&str]) {
    stack.kill(roles);
    stack.start(roles);
}

impl Phone<'_> {
    #[track_caller]
    fn declines(&self, status: u16) {
        self.rings().answer(status);
        self.gets("ACK", Info::new());
    }
}

fn info_in(response: &Response) -> Info {
    bodies(&response.parts().unwrap()).info.unwrap()
}
