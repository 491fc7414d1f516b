//! The SIP core with every client behind it, and a radio gateway. They record what they see, and nothing else.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use serde_json::Value;
use tocsin_mcptt::{GroupId, Info};
use tocsin_sip::{Endpoint, Hop, Incoming, Request, Response};
use tokio::sync::mpsc::Receiver;
use tokio::time::{sleep, timeout};

use super::calls::Phones;
use super::history::{Change, Event, History, Topic};
use crate::harness::*;

/// A cancellation has no room for a number. So that of alert n comes from dispatcher n, modulo this.
pub const DISPATCHERS: u32 = 16;
/// A sender who has had no answer for so long tries again at the other edge.
pub const GIVES_UP_AFTER: Duration = Duration::from_secs(5);
/// It does so sooner if the edge does not answer OPTIONS meanwhile.
const PROBE_EVERY: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// One notification in ten is answered as if over the air.
const SLOWEST_ANSWER_MILLISECONDS: u64 = 500;

pub struct Clients {
    pub endpoint: Endpoint,
    pub edges: [Hop; 2],
    pub has_earlier_release: bool,
    pub history: History,
    pub patience: Duration,
    pub is_ending: AtomicBool,
    /// Each 5xx that a request has had.
    pub failures: Mutex<Vec<(Instant, String)>>,
    /// The percentage of notifications that find their member out of coverage.
    pub out_of_coverage: AtomicU32,
    /// The number of each topic's latest alert.
    pub latest: Mutex<HashMap<Topic, u32>>,
    /// The adhoc groups that receipts have named, by their alerts' topics.
    pub adhoc_groups: Mutex<HashMap<Topic, GroupId>>,
    pub phones: Phones,
}

fn name(uri: &str) -> &str {
    uri.trim_start_matches("sip:").split('@').next().unwrap()
}

fn kind_of(request: &Request) -> &str {
    let info = bodies(&request.parts().unwrap()).info.unwrap_or_default();
    match info.alert_ind.or(info.adhoc_alert_ind) {
        Some(true) => "an alert",
        Some(false) => "a cancellation",
        None => &request.method,
    }
}

impl Clients {
    /// Repeats a request, unchanged and at each edge in turn, until it gets an answer other than 5xx.
    pub async fn send_with_retries(&self, request: &Request, random: &mut fastrand::Rng) -> Response {
        let (started, mut edge) = (Instant::now(), random.usize(..2));
        loop {
            let response = tokio::select! {
                response = self.endpoint.request(request.clone(), &self.edges[edge]) => response.ok(),
                _ = timeout(GIVES_UP_AFTER, self.probe_until_silent(&self.edges[edge])) => None,
            };
            if let Some(Response { status, reason, .. }) = response.as_ref().filter(|it| it.status >= 500) {
                self.failures.lock().push((Instant::now(), format!("{} got {status} {reason}", kind_of(request))));
            }
            match response {
                Some(response) if response.status < 500 => return response,
                _ if started.elapsed() > 3 * PATIENCE => return Response::new(408),
                _ => sleep(Duration::from_millis(200)).await,
            }
            edge = 1 - edge;
        }
    }

    async fn probe_until_silent(&self, edge: &Hop) {
        loop {
            sleep(PROBE_EVERY).await;
            let probe = self.endpoint.request(request("OPTIONS", PARTICIPATING, "core", &[]), edge);
            if !matches!(timeout(PROBE_TIMEOUT, probe).await, Ok(Ok(_))) {
                return;
            }
        }
    }

    pub async fn wait_until(&self, holds: impl Fn() -> bool) -> bool {
        let started = Instant::now();
        while !holds() && started.elapsed() <= self.patience {
            sleep(Duration::from_millis(20)).await;
        }
        holds()
    }

    pub async fn answer_all(self: Arc<Self>, mut requests: Receiver<Incoming>, mut random: fastrand::Rng) {
        while let Some(Incoming { request, responder }) = requests.recv().await {
            let response = match request.method.as_str() {
                "MESSAGE" if random.u32(..100) < self.out_of_coverage.load(Relaxed) => Response::new(480),
                "MESSAGE" => {
                    let bodies = bodies(&request.parts().unwrap());
                    self.hear(&bodies.info.unwrap(), bodies.location.and_then(|it| Some(it.position()?.codes().0)));
                    Response::new(200)
                }
                _ => self.phones.answer(&request),
            };
            if request.method == "MESSAGE" && random.u8(..10) == 0 {
                let delay = sleep(Duration::from_millis(random.u64(..SLOWEST_ANSWER_MILLISECONDS)));
                tokio::spawn(delay.map(move |()| responder.respond(&response)));
            } else {
                responder.respond(&response);
            }
        }
    }

    /// A group alert has its number for a latitude, and an adhoc alert has its topic for additional information.
    fn hear(&self, info: &Info, latitude: Option<u32>) {
        let (Some(group), Some(member)) = (&info.calling_group_id, &info.request_uri) else { return };
        if info.is_receipt() {
            let topic = info.client_id.iter().map(|topic| (topic.to_string(), group.clone()));
            return self.adhoc_groups.lock().extend(topic);
        }
        let (sender, member) = (info.calling_user_id.as_ref().unwrap(), member.user().to_owned());
        let is_dispatcher = sender.user().starts_with("dispatcher");
        let (topic, change) = match (info.adhoc_alert_ind, info.alert_ind) {
            (Some(true), _) => (group.to_string(), Change::at(0)),
            (Some(false), _) => {
                (group.to_string(), if is_dispatcher { Change::at(1) } else { Change::without_step(false) })
            }
            _ if info.users(tocsin_mcptt::info::ALERTED).is_some() => return,
            (_, stands) => {
                let topic = format!("{}/{}", group.user(), info.originated_by.as_ref().unwrap_or(sender).user());
                let change = self.group_change(&topic, stands.unwrap(), sender.user(), latitude);
                (topic, change)
            }
        };
        self.history.record(Event::Heard { topic, change, member });
    }

    fn group_change(&self, topic: &str, stands: bool, sender: &str, latitude: Option<u32>) -> Change {
        match (stands, sender.strip_prefix("dispatcher")) {
            (true, _) => Change::at(2 * latitude.unwrap()),
            (false, Some(number)) => {
                let (number, latest) = (number.parse::<u32>().unwrap(), self.latest.lock()[topic]);
                Change::at(2 * (latest - (latest - number) % DISPATCHERS) + 1)
            }
            (false, None) => Change::without_step(false),
        }
    }

    /// Reads the radio users' notifications from either replica, by one cursor.
    pub async fn be_the_gateway(self: Arc<Self>, replicas: [String; 2]) {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(1));
        let (http, mut cursor) = (http.build().unwrap(), String::new());
        for url in replicas.iter().cycle() {
            sleep(Duration::from_millis(50)).await;
            let asking = http.get(format!("{url}/v1/iwf/notifications?cursor={cursor}")).bearer_auth(TOKEN).send();
            let Ok(page) = async { asking.await?.error_for_status()?.json::<Value>().await }.await else { continue };
            let items = page["items"].as_array().unwrap();
            for news in items {
                let text = |key: &str| name(news[key].as_str().unwrap_or_default());
                let topic = format!("{}/{}", text("group"), text("originator"));
                let position = news["position"]["latitude"].as_f64().map(|latitude| at(latitude, 0.0).codes().0);
                let change = self.group_change(&topic, news["alert"] == true, text("by"), position);
                let member = text("user").into();
                self.history.record(match text("id").contains('.') {
                    true => Event::HeardEarly { topic, change, member },
                    false => Event::Heard { topic, change, member },
                });
            }
            cursor = page["next_cursor"].as_str().unwrap().into();
            let ids = serde_json::json!({"ids": items.iter().map(|news| &news["id"]).collect::<Vec<_>>()});
            if !items.is_empty() {
                let _ = http.post(format!("{url}/v1/iwf/acknowledgements")).bearer_auth(TOKEN).json(&ids).send().await;
            }
        }
    }
}
