//! The directory's entries. They have the same form in a file and in the database.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};
use tocsin_mcptt::protection::Key;
use tocsin_mcptt::{CallKind, Criteria, GroupId, GroupPermission, McpttId, Permission, PublicIdentity, Urgency, Uri};

use crate::EscalationStep;

const MAX_TEXT: usize = 1024;

/// A short free text, without the blanks around it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Text(String);

impl Text {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Text {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim() {
            text if text.len() > MAX_TEXT => Err(format!("the text is longer than {MAX_TEXT} bytes")),
            text if text.contains('\0') => Err("the text contains a NUL character".into()),
            text => Ok(Self(text.to_owned())),
        }
    }
}

/// Settings of the whole MCPTT service (TS 24.484 8.4).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Service {
    /// The domain of this system's groups and service identities.
    pub domain: Option<String>,
    /// Whether adhoc group calls are supported.
    pub adhoc_calls: Option<bool>,
    /// The longest list of users in an adhoc call.
    pub adhoc_max_participants: Option<u32>,
    /// The longest adhoc call (TNG3).
    pub adhoc_max_call_seconds: Option<u32>,
    /// How long an adhoc call lasts with an idle floor (T4).
    pub adhoc_hang_seconds: Option<u32>,
    /// The group whose keys secure adhoc calls.
    pub adhoc_preconfigured_group: Option<GroupId>,
    /// The longest in-progress emergency (TNG2).
    pub emergency_seconds: Option<u32>,
    /// The most clients that one user may have authorised, unless their profile says.
    pub max_authorizations: Option<u32>,
    /// The Resource-Priority of an ordinary call.
    pub normal_resource_priority: Option<Text>,
    /// That of an imminent peril call.
    pub imminent_peril_resource_priority: Option<Text>,
    /// That of an emergency call.
    pub emergency_resource_priority: Option<Text>,
    /// The steps for adhoc groups, and for groups without any of their own.
    pub escalation: Option<Vec<EscalationStep>>,
    /// How long a private call with floor control lasts with an idle floor (T4).
    pub private_hang_seconds: Option<u32>,
    /// The longest ordinary private call.
    pub private_max_call_seconds: Option<u32>,
    /// The names of the areas whose users are told when they enter and leave (TS 24.379 6.3.2.4).
    pub alert_areas: Option<Vec<Text>>,
    /// The identity to which clients upload their keys: the MDSI of TS 33.180. Without it, they cannot.
    pub security_identity: Option<Text>,
}

impl Service {
    /// The criteria that those meet who are in an emergency alert area. Nothing if there is no such area.
    pub fn alert_area_criteria(&self) -> Option<Result<Criteria, String>> {
        let names = self.alert_areas.as_ref().filter(|names| !names.is_empty())?;
        let terms = Vec::from_iter(names.iter().map(|name| format!("area:\"{}\"", name.as_str())));
        Some(terms.join(", ").parse().map_err(|error| format!("alert_areas: {error}")))
    }

    /// The Resource-Priority of a call (TS 24.379 6.3.3.1.19).
    pub fn resource_priority(&self, urgency: Urgency) -> &str {
        let set = match urgency {
            Urgency::Normal => &self.normal_resource_priority,
            Urgency::ImminentPeril => &self.imminent_peril_resource_priority,
            Urgency::Emergency => &self.emergency_resource_priority,
        };
        set.as_ref().map_or(urgency.default_resource_priority(), Text::as_str)
    }
}

/// Which side a user or a group belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Home {
    /// The MCPTT system.
    #[default]
    #[serde(alias = "MCPTT")]
    Mcptt,
    /// Land mobile radio, behind the interworking function.
    #[serde(alias = "IWF")]
    Iwf,
}

/// Whether a user or a partner may do without protection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProtectionPolicy {
    /// Their XML counts also without a signature. Without a key, they are sent it in the clear.
    #[serde(alias = "Optional")]
    Optional,
    /// Their XML counts only if it is signed, and they are sent none in the clear.
    #[serde(alias = "Required")]
    Required,
}

/// A user profile (TS 24.484 8.3).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Profile {
    /// The MCPTT ID.
    pub id: McpttId,
    /// What a dispatcher calls the user.
    pub name: Option<Text>,
    /// A standing binding.
    pub public_identity: Option<PublicIdentity>,
    /// The mission critical organisation.
    pub organization: Option<Text>,
    /// The participant type.
    pub role: Option<Text>,
    /// N2. Without it there is no limit.
    pub max_affiliations: Option<u32>,
    /// N6. Without it there is no limit.
    pub max_calls: Option<u32>,
    /// The only group that the user may alert (`EmergencyAlert` as `DedicatedGroup`).
    pub alert_group: Option<GroupId>,
    /// The most clients that may be authorised at once.
    pub max_authorizations: Option<u32>,
    /// The groups to which each client is affiliated when it is authorised.
    pub implicit_affiliations: Option<Vec<GroupId>>,
    /// The functional aliases that the user may ask for, beyond those that list the user.
    pub aliases: Option<Vec<Uri>>,
    /// Whom the user may call privately. Without it, anyone.
    pub private_callees: Option<Vec<McpttId>>,
    /// Who may call the user privately. Without it, anyone.
    pub private_callers: Option<Vec<McpttId>>,
    /// The only user to whom they may make an emergency private call.
    pub emergency_callee: Option<McpttId>,
    /// The only user whom they may alert in one.
    pub alert_recipient: Option<McpttId>,
    /// The keys of the user's clients. With any, their XML is encrypted.
    pub keys: Option<Vec<Key>>,
    /// By default it is optional.
    pub protection: Option<ProtectionPolicy>,
    /// What the user may do.
    #[serde(default)]
    pub allow: BTreeSet<Permission>,
    /// Which side the user belongs to.
    #[serde(default)]
    pub home: Home,
}

impl Profile {
    /// Whether the user has a permission.
    pub fn may(&self, permission: Permission) -> bool {
        self.allow.contains(&permission)
    }

    /// Whether the user's protection is required.
    pub fn requires_protection(&self) -> bool {
        self.protection == Some(ProtectionPolicy::Required)
    }

    /// Whether the user is homed in the interworking function.
    pub fn is_on_radio(&self) -> bool {
        self.home == Home::Iwf
    }
}

/// How a group's members come into its call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GroupType {
    /// They are invited.
    #[serde(alias = "Prearranged")]
    Prearranged,
    /// They join by themselves.
    #[serde(alias = "Chat")]
    Chat,
}

/// The default is not stored, so that to give it changes nothing.
fn unless_prearranged<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<GroupType>, D::Error> {
    Ok(Option::deserialize(from)?.filter(|kind| *kind != GroupType::Prearranged))
}

/// What becomes of a call that a required member does not answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WithoutRequired {
    /// It goes ahead, with a warning.
    Proceed,
    /// It is given up.
    Abandon,
}

/// A group document (TS 24.481 7.2), without its members.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupDocument {
    /// The group ID.
    pub id: GroupId,
    /// What a dispatcher calls the group.
    pub name: Option<Text>,
    /// What may be done on the group.
    #[serde(default)]
    pub allow: BTreeSet<GroupPermission>,
    /// `preconfigured-group-use-only`.
    #[serde(default)]
    pub preconfigured_only: bool,
    /// `on-network-disabled`.
    #[serde(default)]
    pub disabled: bool,
    /// How long a call lasts with an idle floor (T4).
    pub hang_seconds: Option<u32>,
    /// The longest ordinary call (TNG3).
    pub max_call_seconds: Option<u32>,
    /// Unset for a prearranged group.
    #[serde(rename = "type", default, deserialize_with = "unless_prearranged")]
    pub kind: Option<GroupType>,
    /// The most who can be in its call.
    pub max_participants: Option<u32>,
    /// How many members must answer before an ordinary call begins.
    pub min_to_start: Option<u32>,
    /// How many members must be affiliated for an ordinary call to be made.
    pub min_affiliated: Option<u32>,
    /// Which members must be.
    pub must_be_affiliated: Option<BTreeSet<McpttId>>,
    /// The members for whom an ordinary call waits, if they are affiliated.
    pub required: Option<BTreeSet<McpttId>>,
    /// For how long (TNG1).
    pub required_seconds: Option<u32>,
    /// What happens then. By default it proceeds.
    pub without_required: Option<WithoutRequired>,
    /// Whether its speech is protected end to end, also where an SDP does not show that.
    pub protect_media: Option<bool>,
    /// Whether its floor control is protected towards clients that have a key for that. By default it is if clients may upload keys.
    pub protect_floor_control: Option<bool>,
    /// In place of the service's steps.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub escalation: Option<Vec<EscalationStep>>,
    /// Which side controls the group.
    #[serde(default)]
    pub home: Home,
}

/// A functional alias (TS 24.484 8.4).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alias {
    /// Its ID.
    pub id: Uri,
    /// Those who may hold it.
    #[serde(default)]
    pub users: BTreeSet<McpttId>,
    /// How many may hold it at once. Without it there is no limit.
    pub max_activations: Option<u32>,
    /// Whether a user who has the permission may take it from a holder.
    #[serde(default)]
    pub take_over: bool,
}

/// Another MCPTT system.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Partner {
    /// The domain of its users and groups.
    pub domain: String,
    /// Its participating function.
    pub participating: PublicIdentity,
    /// Its controlling function.
    pub controlling: PublicIdentity,
    /// Its interworking function, if that is not `sip:iwf@DOMAIN`.
    pub iwf: Option<PublicIdentity>,
    /// The next hop towards it, if that is not the SIP core.
    pub next_hop: Option<String>,
    /// Further domains of its users' public identities, which older releases assert.
    #[serde(default)]
    pub identity_domains: Vec<String>,
    /// Networks from which only its own identities are believed.
    #[serde(default)]
    pub addresses: Vec<ipnet::IpNet>,
    /// The keys that it shares with this system. With any, XML is encrypted.
    pub keys: Option<Vec<Key>>,
    /// By default it is optional.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<ProtectionPolicy>,
}

impl Partner {
    /// Whether an identity is that of its interworking function, which has both roles.
    pub fn has_iwf(&self, identity: &PublicIdentity) -> bool {
        self.iwf.as_ref().map_or(identity.user() == "iwf" && identity.domain() == self.domain, |iwf| iwf == identity)
    }

    /// Whether an identity is one of its functions', or lies in one of its domains.
    pub fn owns(&self, identity: &PublicIdentity) -> bool {
        let mut domains = self.identity_domains.iter().chain([&self.domain]);
        [&self.participating, &self.controlling].contains(&identity)
            || self.has_iwf(identity)
            || domains.any(|domain| domain == identity.domain())
    }
}

/// A group with its members.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    /// The group document.
    pub document: GroupDocument,
    /// The members.
    pub members: HashSet<McpttId>,
    /// The members who start out affiliated, sorted.
    pub affiliated: Vec<McpttId>,
}

impl Group {
    /// Whether the group has a permission.
    pub fn allows(&self, permission: GroupPermission) -> bool {
        self.document.allow.contains(&permission)
    }

    /// The kind of its calls.
    pub fn call_kind(&self) -> CallKind {
        if self.document.kind == Some(GroupType::Chat) { CallKind::Chat } else { CallKind::Prearranged }
    }

    /// Whether the interworking function controls the group.
    pub fn is_on_radio(&self) -> bool {
        self.document.home == Home::Iwf
    }

    /// Whether a user starts out affiliated.
    pub fn affiliates(&self, user: &McpttId) -> bool {
        self.affiliated.binary_search(user).is_ok()
    }
}
