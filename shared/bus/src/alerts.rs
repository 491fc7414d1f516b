//! What the participating function passes to the controlling function.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::{Exchange, Info, Location, McpttId, PublicIdentity, feature};
use uuid::Uuid;

use crate::{AlertElsewhere, Bus, BusError, Part, Recipient, SendMessage, Sighting, SipRequest, SipResponse, Template};

/// A request to raise or cancel an alert (TS 24.379 12.1.2.1 steps 6 to 12).
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EmergencyNotification {
    /// The same for every repeat of the request.
    pub key: Uuid,
    /// When it reached the edge, in microseconds of Unix time.
    pub received_at: i64,
    /// The client's mcptt-info, in which `<mcptt-calling-user-id>` can now be believed.
    pub info: Info,
    /// The client's location.
    pub location: Option<Location>,
    /// The client's Accept-Contact values.
    pub accept_contact: Vec<String>,
    /// Whether our interworking function makes the request, for one of its users.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub from_iwf: bool,
    /// Whose token was used, if it is a dispatcher's request through the API.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub api_caller: Option<String>,
    /// As in [`SipRequest::is_second_try`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_second_try: bool,
    /// What members are to be shown with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    /// Whether it is a dispatcher's instruction, and not a call for help.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_order: bool,
    /// For the alert of a private call that cannot be stored: whom it is for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub callees: Vec<McpttId>,
}

/// A dispatcher's request, for the participating function to take as it would a client's.
#[derive(Debug, Serialize, Deserialize)]
pub struct Dispatched(pub EmergencyNotification);

/// An INVITE that has not been stored in time. If it asks for an alert, that is to be raised without the call.
#[derive(Debug, Serialize, Deserialize)]
pub struct AlertOfInvite(pub SipRequest);

impl AlertOfInvite {
    /// The key of the alert, given that of its INVITE, which may yet be stored under its own. It also leads back.
    pub fn other_key(key: Uuid) -> Uuid {
        Uuid::from_u128(!key.as_u128())
    }
}

impl EmergencyNotification {
    /// Passes a request on, with these bodies.
    pub fn new(request: &SipRequest, info: Info, location: Option<Location>) -> Self {
        let accept_contact = request.headers("Accept-Contact").map(str::to_owned).collect();
        Self {
            key: request.key,
            received_at: request.received_at,
            info,
            location,
            accept_contact,
            from_iwf: false,
            api_caller: None,
            is_second_try: request.is_second_try,
            text: None,
            is_order: false,
            callees: Vec::new(),
        }
    }

    /// A request that the interworking function makes now (TS 29.379 12.1).
    pub fn of_iwf(key: Uuid, info: Info, location: Option<Location>) -> Self {
        let accept_contact = vec![feature::ACCEPT_MCPTT.into(), feature::ACCEPT_ICSI.into()];
        Self {
            key,
            received_at: tocsin_runtime::unix_micros(),
            info,
            location,
            accept_contact,
            from_iwf: true,
            api_caller: None,
            is_second_try: false,
            text: None,
            is_order: false,
            callees: Vec::new(),
        }
    }

    /// A request that is made through the API now.
    pub fn of_api(key: Uuid, info: Info, location: Option<Location>, caller: &str) -> Self {
        Self { from_iwf: false, api_caller: Some(caller.to_owned()), ..Self::of_iwf(key, info, location) }
    }

    /// By which way it came, for the audit trail.
    pub fn via(&self) -> String {
        match &self.api_caller {
            Some(caller) => format!("api ({caller})"),
            None => if self.from_iwf { "radio" } else { "sip" }.into(),
        }
    }

    /// Sends it to another system's controlling function, and gives the response for its sender. The control room is told.
    pub async fn send_to(
        &self,
        bus: &Bus,
        from: &PublicIdentity,
        function: Recipient,
    ) -> Result<SipResponse, BusError> {
        let parts = [Part::from(&self.info)].into_iter().chain(self.location.as_ref().map(Part::from));
        let template = Template::new(from, parts.collect())
            .with_text(self.text.as_deref())
            .with_headers("Accept-Contact", self.accept_contact.iter().map(String::as_str));
        let message = SendMessage { key: Some(self.key), ..SendMessage::new(template, function) };
        let response = message.send(bus).await?;
        let (status, partner) = (response.status, message.recipient.to.domain());
        let sighting = match status {
            200..300 if self.is_order => Some(Sighting::Ordered),
            // The partner may have granted only the end of the emergency. If not, it tells the members.
            200..300 if self.info.alert_ind == Some(true) || self.info.emergency_ind.is_none() => Some(Sighting::Sent),
            408 | 480 | 500..600 if self.info.alert_ind == Some(true) && !self.is_order => {
                Some(Sighting::Failed(format!("{partner} answered {status}")))
            }
            _ => None,
        };
        // New criteria raise nothing.
        if let Some((group, sighting)) =
            self.info.requested_group().zip(sighting).filter(|_| Exchange::of(&self.info).is_none())
            && let Some(alert) = AlertElsewhere::of(group, &self.info, self.received_at, &self.via(), sighting)
        {
            alert.with(self.location.as_ref(), self.text.as_deref()).report(bus);
        }
        Ok(match response.status {
            // The sender should try again, whether the partner is away or only slow.
            408 | 480 | 500..600 => SipResponse::try_again().because(format_args!("{partner} answered {status}")),
            _ => response.relayed(),
        })
    }
}
