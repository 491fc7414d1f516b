//! A client's PUBLISH and SUBSCRIBE requests.

use serde_json::Value;
use tocsin_mcptt::Info;
use tocsin_mcptt::presence::{self, Presence};
use tocsin_sip::{Part, Request, Response};

use super::*;

pub const FOREVER: &str = "4294967295";

pub fn publish(sender: &str, event: &'static str, expires: &str, parts: &[Part]) -> Request {
    request("PUBLISH", PARTICIPATING, sender, parts).with_header("Event", event).with_header("Expires", expires)
}

/// `entries` is the content of the tuple's status, in which `m` and `fa` are the prefixes.
pub fn pidf(entity: &str, tuple: &str, entries: &str) -> Part {
    let (prefix, suffix) = if entries.contains("<fa:") { ("fa", "FA") } else { ("m", "") };
    let text = format!(
        r#"<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:{prefix}="urn:3gpp:ns:mcpttPresInfo{suffix}:1.0" entity="{}">
           <tuple id="{tuple}"><status>{entries}</status></tuple></presence>"#,
        id(entity)
    );
    Part::new(presence::CONTENT_TYPE, text)
}

/// The client ID of a device. A device is named like a user, and has the public identity of that name.
pub fn client_of(device: &str) -> String {
    format!("urn:uuid:{device}")
}

impl Scene {
    /// Every service for calls. dave has no standing binding.
    pub fn with_idms(mut directory: Value) -> (Self, Idms) {
        directory["users"][3].as_object_mut().unwrap().remove("public_identity");
        let idms = Idms::new();
        let settings = idms.settings();
        let mut scene =
            Self::with(";transport=tcp", &directory, &settings.each_ref().map(|(name, value)| (*name, value.as_str())));
        scene.stack.start(&["determination", "media"]);
        (scene, idms)
    }

    pub fn authorises(&self, device: &str, token: &str) -> Response {
        let info = Info::new().access_token(token).client_id(client_of(device).as_str());
        self.core.exchange(&publish(device, "poc-settings", FOREVER, &[info_part(&info)]))
    }

    pub fn affiliates(&self, device: &str, user: &str, groups: &[&str]) -> Response {
        let entries: String =
            groups.iter().map(|name| format!(r#"<m:affiliation group="{}"/>"#, group(name))).collect();
        let parts = [info_part(&Info::new().request_uri(&id(user))), pidf(user, &client_of(device), &entries)];
        self.core.exchange(&publish(device, "presence", FOREVER, &parts))
    }

    pub fn subscription(&self, to: &str, sender: &str, info: Info, expires: &str) -> Request {
        request("SUBSCRIBE", to, sender, &[info_part(&info)])
            .with_header("Event", "presence")
            .with_header("Expires", expires)
            .with_header("Contact", format!("<sip:phone@{}>", self.core.address))
    }

    /// Passes over NOTIFYs until one lists just these, each as its ID and any status.
    #[track_caller]
    pub fn is_notified(&self, device: &str, expected: &[&str]) -> Received {
        loop {
            let notify = self.core.take(&public(device), "NOTIFY", &Info::new());
            let entries =
                Presence::parse(&notify.request.body).unwrap().tuples.into_iter().flat_map(|(_, entries)| entries);
            let listed: Vec<String> =
                entries.map(|it| format!("{} {}", it.id, it.status.unwrap_or_default()).trim().into()).collect();
            if listed == expected {
                return notify;
            }
            eprintln!("passed over {listed:?}");
        }
    }
}
