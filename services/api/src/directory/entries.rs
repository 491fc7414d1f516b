//! The directory's entries as the API has them: like a directory file's, but strict about types, and never with a key or a secret.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

macro_rules! entries {
    ($($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Serialize, Deserialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($(#[$field_doc])* #[serde(skip_serializing_if = "Option::is_none")] $field: Option<$type>,)*
        }
    )*};
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Home {
    Mcptt,
    Iwf,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum GroupType {
    Prearranged,
    Chat,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum WithoutRequired {
    Proceed,
    Abandon,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProtectionPolicy {
    Optional,
    Required,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EscalationStep {
    /// Counted from the start of the incident.
    after_seconds: u32,
    #[schema(example = "role:supervisor")]
    criteria: String,
}

entries! {
    /// A key that protects XML and, with a `rand`, floor control.
    Key {
        id: String,
        key: String,
        client: String,
        rand: String,
    }
    /// A user's profile.
    User {
        id: String,
        name: String,
        public_identity: String,
        organization: String,
        role: String,
        max_affiliations: u32,
        max_calls: u32,
        max_authorizations: u32,
        alert_group: String,
        implicit_affiliations: Vec<String>,
        aliases: Vec<String>,
        private_callees: Vec<String>,
        private_callers: Vec<String>,
        emergency_callee: String,
        alert_recipient: String,
        /// Never read back. If it is left out, the keys stay as they are.
        keys: Vec<Key>,
        /// If it is left out, it stays as it is.
        protection: ProtectionPolicy,
        allow: Vec<String>,
        home: Home,
    }
    /// A group. A list leaves out `members` and `affiliated`.
    Group {
        id: String,
        name: String,
        /// If it is left out, the members stay as they are.
        members: Vec<String>,
        /// The members who start out affiliated. If it is left out, they stay as they are.
        affiliated: Vec<String>,
        allow: Vec<String>,
        preconfigured_only: bool,
        disabled: bool,
        hang_seconds: u32,
        max_call_seconds: u32,
        r#type: GroupType,
        max_participants: u32,
        min_to_start: u32,
        min_affiliated: u32,
        must_be_affiliated: Vec<String>,
        required: Vec<String>,
        required_seconds: u32,
        without_required: WithoutRequired,
        protect_media: bool,
        protect_floor_control: bool,
        /// In place of the service's steps. If it is left out, they stay as they are.
        escalation: Vec<EscalationStep>,
        home: Home,
    }
    /// A functional alias.
    Alias {
        id: String,
        users: Vec<String>,
        max_activations: u32,
        take_over: bool,
    }
    /// Another MCPTT system.
    Partner {
        domain: String,
        participating: String,
        controlling: String,
        iwf: String,
        next_hop: String,
        identity_domains: Vec<String>,
        addresses: Vec<String>,
        /// Never read back. If it is left out, the keys stay as they are.
        keys: Vec<Key>,
        /// If it is left out, it stays as it is.
        protection: ProtectionPolicy,
    }
    /// A named area. A list leaves out `geometry`.
    Area {
        name: String,
        /// Metres on each side of a line or a point. It is read back as part of the polygons.
        buffer: f64,
        /// A GeoJSON geometry. It is read back as a MultiPolygon.
        #[schema(value_type = Option<Object>)]
        geometry: serde_json::Map<String, serde_json::Value>,
    }
    /// The settings of the service.
    Service {
        domain: String,
        adhoc_calls: bool,
        adhoc_max_participants: u32,
        adhoc_max_call_seconds: u32,
        adhoc_hang_seconds: u32,
        adhoc_preconfigured_group: String,
        emergency_seconds: u32,
        max_authorizations: u32,
        normal_resource_priority: String,
        imminent_peril_resource_priority: String,
        emergency_resource_priority: String,
        private_hang_seconds: u32,
        private_max_call_seconds: u32,
        alert_areas: Vec<String>,
        security_identity: String,
        escalation: Vec<EscalationStep>,
    }
    /// Another system that is told what happens to incidents.
    Webhook {
        id: String,
        url: String,
        /// `whsec_` and 24 to 64 bytes in Base64. Never read back. If it is left out, it stays as it is.
        secret: String,
        /// The types of event that it gets, such as `alert.raised`. By default all.
        events: Vec<String>,
    }
}
