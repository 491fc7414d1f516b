//! Opens the key that a client uploads by MIKEY-SAKKE (TS 33.180 5.4; TS 24.379 7.3.1A).

mod hidden;
mod kms;
mod material;
mod workers;

use std::sync::Arc;

use anyhow::Result;
use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;
use tocsin_bus::{Part, SipRequest, SipResponse};
use tocsin_directory::{Directory, View};
use tocsin_keys::Time;
use tocsin_keys::kms::Keys;
use tocsin_keys::mikey::{self, Identity, Message, Purpose};
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::protection::Key;
use tocsin_mcptt::{McpttId, Warning};
use tocsin_runtime::telemetry::{self, Histogram};
use tocsin_runtime::{Process, Settings};

use self::hidden::HiddenUsers;
use self::material::Material;
use self::workers::Workers;
use crate::accounts::fields::Refusal;

pub struct Uploads {
    material: Arc<Material>,
    workers: Workers,
    hidden: Arc<HiddenUsers>,
    outcomes: Counter<u64>,
    opening_time: Histogram,
}

/// A key, and the user who has signed the message that brought it.
pub struct Upload {
    pub user: McpttId,
    pub key: Key,
}

fn now() -> Time {
    Time::from_unix_micros(tocsin_runtime::unix_micros())
}

/// The part with a request's upload, if it has one and the service takes them.
pub fn part_in<'a>(directory: &View, request: &'a SipRequest) -> Option<&'a Part> {
    request.parts.iter().find(|part| directory.takes_uploads() && has_type(&part.content_type, mikey::CONTENT_TYPE))
}

impl Uploads {
    pub async fn start(settings: &Settings, process: &Process, directory: &Arc<Directory>) -> Result<Self> {
        let meter = telemetry::meter();
        let outcomes = meter.u64_counter("tocsin_key_uploads");
        let outcomes = outcomes.with_description("Keys that clients have uploaded, by outcome").build();
        outcomes.add(0, &[KeyValue::new("outcome", "refused")]);
        Ok(Self {
            material: Material::follow(settings, process, directory).await?,
            workers: Workers::start()?,
            hidden: Arc::default(),
            outcomes,
            opening_time: telemetry::seconds(
                "tocsin_key_opening",
                "How long it takes to check and open an upload",
                &[],
            )?,
        })
    }

    /// Whatever is wrong with an upload, its sender gets the same answer. Only the log has the cause.
    pub async fn open(&self, directory: &Arc<View>, content: &[u8]) -> Result<Upload, Refusal> {
        let (own, keys) = (
            directory.service.security_identity.as_ref().map(|it| it.as_str().to_owned()).unwrap_or_default(),
            self.material.keys(),
        );
        let count = |outcome: &'static str| self.outcomes.add(1, &[KeyValue::new("outcome", outcome)]);
        if keys.set_of(&own, now()).is_err() {
            count("no_server_keys");
            return Err(SipResponse::try_again()
                .because("the server has no keys of its own for this key period")
                .into());
        }
        let refuse = |cause: String| {
            count("refused");
            tracing::info!(cause, "an uploaded key is refused");
            Refusal::from(SipResponse::from(Warning::UnableToDecrypt))
        };
        let message = Message::parse(content).map_err(|error| refuse(error.to_string()))?;
        let (directory, hidden, time) = (directory.clone(), self.hidden.clone(), self.opening_time.clone());
        let opening = self.workers.run(move || {
            let key = time.observe_closure_duration(|| message.open(Purpose::ClientServer, &own, &keys, now()));
            let key = key.map_err(|error| error.to_string())?;
            Ok(Upload { user: initiator(&message, &keys, &hidden, &directory).ok_or("it is from no known user")?, key })
        });
        let overloaded = || SipResponse::try_again().because("too many clients are uploading keys");
        opening.await.ok_or_else(overloaded)?.inspect(|_| count("opened")).map_err(refuse)
    }
}

/// Only an authentic message gets here, so that nobody else can have the directory searched.
fn initiator(message: &Message, keys: &Keys, hidden: &HiddenUsers, directory: &View) -> Option<McpttId> {
    match &message.initiator {
        Identity::Uri(uri) => uri.parse().ok(),
        Identity::Hidden(uid) => {
            hidden.find(uid, keys.certificate(&message.initiators_kms).ok()?, message.time, directory)
        }
    }
}
