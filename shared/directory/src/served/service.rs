//! The service configuration (TS 24.484 8.4).

use tocsin_mcptt::Urgency;
use tocsin_mcptt::xml::Element;

use super::remarks::{also, only_served};
use super::{NO_LIMIT, Namespace};
use crate::{Alias, Service};

const XML: Namespace = Namespace("urn:3gpp:ns:mcpttServiceConfig:1.0");

/// The schema requires all of them, and a client acts on none. They are the defaults of TS 24.380 clause 11.
const FLOOR_TIMERS: [(&str, &str); 17] = [
    ("T1-end-of-rtp-media", "PT4S"),
    ("T3-stop-talking-grace", "PT3S"),
    ("T7-floor-idle", "PT1S"),
    ("T8-floor-revoke", "PT1S"),
    ("T11-end-of-RTP-dual", "PT4S"),
    ("T12-stop-talking-dual", "PT30S"),
    ("T15-conversation", "PT30S"),
    ("T16-map-group-to-bearer", "PT0.5S"),
    ("T17-unmap-group-to-bearer", "PT0.2S"),
    ("T20-floor-granted", "PT1S"),
    ("T55-connect", "PT2S"),
    ("T56-disconnect", "PT2S"),
    ("C7-floor-idle", "10"),
    ("C17-unmap-group-to-bearer", "3"),
    ("C20-floor-granted", "3"),
    ("C55-connect", "3"),
    ("C56-disconnect", "3"),
];

pub fn write(service: &Service, aliases: &[Alias]) -> Element {
    let private_calls = [
        XML.duration("hang-time", service.private_hang_seconds),
        XML.duration("max-duration-with-floor-control", service.private_max_call_seconds),
        XML.duration("max-duration-without-floor-control", service.private_max_call_seconds),
    ];
    let mut parts = vec![
        XML.unless_empty("emergency-call", [XML.duration("group-time-limit", service.emergency_seconds)]),
        XML.unless_empty("private-call", private_calls),
        Some(XML.parent("fc-timers-counters", FLOOR_TIMERS.map(|(name, value)| XML.leaf(name, value)))),
        // Absent, they would be on.
        Some(
            XML.parent(
                "signalling-protection",
                ["confidentiality-protection", "integrity-protection"]
                    .map(|it| XML.leaf(it, service.security_identity.is_some())),
            ),
        ),
    ];
    let mut remarks = vec![
        service.adhoc_calls.is_none().then(|| only_served("adhoc_calls", false)),
        service.adhoc_max_participants.is_none().then(|| only_served("adhoc_max_participants", NO_LIMIT.to_string())),
        also("adhoc_preconfigured_group", &service.adhoc_preconfigured_group),
        also("escalation", &service.escalation),
        also("alert_areas", &service.alert_areas),
        also("security_identity", &service.security_identity),
    ];
    for (name, urgency, set) in [
        ("emergency", Urgency::Emergency, &service.emergency_resource_priority),
        ("imminent-peril", Urgency::ImminentPeril, &service.imminent_peril_resource_priority),
        ("normal", Urgency::Normal, &service.normal_resource_priority),
    ] {
        let (name, value) = (format!("{name}-resource-priority"), service.resource_priority(urgency));
        let (namespace, level) = value.split_once('.').unwrap_or_default();
        let halves =
            [XML.leaf("resource-priority-namespace", namespace), XML.leaf("resource-priority-priority", level)];
        parts.push(Some(XML.parent(&name, halves)));
        remarks.push(set.is_none().then(|| only_served(&name.replace('-', "_"), value)));
    }
    let adhoc_calls = [
        XML.maybe("allow-adhoc-group-call-support", service.adhoc_calls.or(Some(false))),
        XML.maybe("max-no-participants", service.adhoc_max_participants.or(Some(NO_LIMIT))),
        XML.duration("hang-time", service.adhoc_hang_seconds),
        XML.duration("max-duration-of-call", service.adhoc_max_call_seconds),
    ];
    let extensions = [
        Some(XML.parent("adhoc-group-call", adhoc_calls)),
        XML.unless_empty("functional-alias-list", aliases.iter().map(alias)),
        XML.maybe("max-simultaneous-authorizations", service.max_authorizations),
    ];
    parts.push(Some(XML.parent("anyExt", extensions.into_iter().chain(remarks))));
    let parameters = XML.parent("service-configuration-params", [XML.parent("on-network", parts)]);
    XML.parent(
        "service-configuration-info",
        [parameters.with_attribute("domain", service.domain.as_deref().unwrap_or_default())],
    )
}

fn alias(alias: &Alias) -> Element {
    let parts = [
        Some(XML.leaf("functional-alias", &alias.id)),
        XML.maybe("max-simultaneous-activations", alias.max_activations),
        Some(XML.leaf("allow-takeover", alias.take_over)),
        Some(XML.parent("mcptt-user-list", alias.users.iter().map(|user| XML.entry("entry", user)))),
    ];
    XML.parent("functional-alias-entry", parts)
}
