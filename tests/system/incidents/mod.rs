//! Alerts as incidents: their handling, escalation and record, and what other systems hear of them.

mod elsewhere;
mod escalation;
mod handling;
mod orders;
mod readiness;
mod record;
mod webhooks;

use serde_json::{Value, json};

use crate::harness::*;
use crate::operator_api::path_of;

/// Every service but `iwf`, with the cast for calls as `change` leaves it.
fn start_with(change: impl FnOnce(&mut Value)) -> Scene {
    let mut directory = Scene::calls_directory(json!({}));
    directory["users"][1]["name"] = "Bob".into();
    change(&mut directory);
    let mut scene = Scene::calls_in(&directory);
    scene.stack.start(&["api"]);
    scene
}

fn start() -> Scene {
    start_with(|_| {})
}

fn place(position: tocsin_mcptt::Position) -> Value {
    json!(tocsin_http::Place::from(position))
}

impl Scene {
    #[track_caller]
    fn incident(&self, pattern: Value) -> Value {
        self.sees("/v1/alerts", pattern)
    }

    /// Posts to one of an incident's routes in a user's name.
    fn does(&self, user: &str, incident: &Value, route: &str, body: Value) -> Reply {
        self.stack.post("api", &path_of(incident, route), merged(body, json!({"user": id(user)})))
    }

    fn report(&self, incident: &Value) -> Value {
        self.stack.get("api", &path_of(incident, "report")).body
    }

    /// The actions of an incident's timeline, without those of its delivery, whose place in it is a matter of timing.
    fn story(&self, incident: &Value) -> Vec<String> {
        let actions =
            self.items(&path_of(incident, "timeline")).into_iter().map(|it| it["action"].as_str().unwrap().to_owned());
        actions.filter(|action| !action.ends_with("_reached")).collect()
    }
}
