//! A group document (TS 24.481 7.2).

use std::collections::BTreeSet;

use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{CallKind, GroupPermission, McpttId, feature};

use super::remarks::{also, only_served};
use super::{Namespace, ON_TNG1, TNG1, ruleset};
use crate::{Group, Text, WithoutRequired};

const LIST: Namespace = Namespace("urn:oma:xml:poc:list-service");
const XDM: Namespace = Namespace("urn:oma:xml:xdm:extensions");
const MCPTT: Namespace = Namespace("urn:3gpp:ns:mcpttGroupInfo:1.0");

pub fn write(group: &Group, takes_uploads: bool) -> Element {
    let document = &group.document;
    let member = |user: &McpttId| {
        let marks = [
            ("on-network-required", &document.required),
            ("on-network-affiliation-to-group-required", &document.must_be_affiliated),
        ];
        let marks =
            marks.map(|(name, users)| users.as_ref().filter(|users| users.contains(user)).map(|_| MCPTT.empty(name)));
        LIST.parent("entry", marks).with_attribute("uri", user.as_str())
    };
    let permissions = [
        ("allow-MCPTT-emergency-call", GroupPermission::EmergencyCall),
        ("allow-imminent-peril-call", GroupPermission::ImminentPerilCall),
        ("allow-MCPTT-emergency-alert", GroupPermission::EmergencyAlert),
        ("on-network-allow-conference-state", GroupPermission::ConferenceState),
    ];
    let actions = (["allow-initiate-conference", "join-handling"].map(|name| LIST.leaf(name, true)).into_iter())
        .chain(permissions.map(|(name, permission)| MCPTT.leaf(name, group.allows(permission))));
    let speech = XDM.parent("service", [XDM.parent("group-media", [MCPTT.empty("mcptt-speech")])]);
    let on_tng1 =
        document.without_required.map(|it| if it == WithoutRequired::Proceed { "proceed" } else { "abandon" });
    let parts = [
        LIST.maybe("display-name", document.name.as_ref().map(Text::as_str)),
        Some(LIST.parent("list", BTreeSet::from_iter(&group.members).into_iter().map(member))),
        Some(ruleset(Some(LIST.empty("is-list-member")), actions)),
        Some(XDM.parent("supported-services", [speech.with_attribute("enabler", feature::ICSI)])),
        document.disabled.then(|| MCPTT.empty("on-network-disabled")),
        MCPTT.maybe("preconfigured-group-use-only", document.preconfigured_only.then_some(true)),
        Some(MCPTT.leaf("on-network-invite-members", group.call_kind() == CallKind::Prearranged)),
        MCPTT.maybe("on-network-max-participant-count", document.max_participants),
        MCPTT.duration("on-network-hang-timer", document.hang_seconds),
        MCPTT.duration("on-network-maximum-duration", document.max_call_seconds),
        MCPTT.maybe("on-network-minimum-number-to-start", document.min_to_start),
        MCPTT.maybe("on-network-minimum-number-of-affiliated-members", document.min_affiliated),
        MCPTT.duration(TNG1, document.required_seconds),
        MCPTT.maybe(ON_TNG1, on_tng1),
        Some(MCPTT.parent("preferred-voice-encodings", [MCPTT.empty("encoding").with_attribute("name", "AMR-WB")])),
        // Absent, they would be on.
        Some(MCPTT.leaf("protect-media", document.protect_media.unwrap_or(false))),
        Some(MCPTT.leaf("protect-floor-control-signalling", document.protect_floor_control.unwrap_or(takes_uploads))),
        document.protect_media.is_none().then(|| only_served("protect_media", false)),
        document.protect_floor_control.is_none().then(|| only_served("protect_floor_control", takes_uploads)),
        also("affiliated", &group.affiliated),
        also("escalation", &document.escalation),
        also("home", group.is_on_radio().then_some(document.home)),
    ];
    LIST.parent("group", [LIST.parent("list-service", parts).with_attribute("uri", document.id.as_str())])
}
