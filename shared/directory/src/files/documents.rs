//! The configuration documents of 3GPP: user profiles and the service configuration (TS 24.484 8.3, 8.4), and group
//! documents (TS 24.481 7.2). Each becomes what a directory file would say. Whatever Tocsin has no use for is ignored.

use serde_json::{Map, Value, json};
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{GroupPermission, Permission, info};

use crate::served::{ON_TNG1, TNG1, remarks};

/// The keys of a user that a profile sets. The others stay as they are.
pub const USER_KEYS: [&str; 15] = [
    "id",
    "name",
    "organization",
    "role",
    "max_affiliations",
    "max_calls",
    "max_authorizations",
    "alert_group",
    "implicit_affiliations",
    "aliases",
    "private_callees",
    "private_callers",
    "emergency_callee",
    "alert_recipient",
    "allow",
];

/// Those of a group that its document sets.
pub const GROUP_KEYS: [&str; 17] = [
    "id",
    "name",
    "allow",
    "preconfigured_only",
    "disabled",
    "hang_seconds",
    "max_call_seconds",
    "type",
    "max_participants",
    "min_to_start",
    "min_affiliated",
    "must_be_affiliated",
    "required",
    "required_seconds",
    "without_required",
    "protect_media",
    "protect_floor_control",
];

pub struct Document {
    pub sections: Value,
    /// Of a user's several profiles, this one is to count.
    pub is_preselected: bool,
}

pub fn read(root: &Element) -> Result<Document, String> {
    let sections = match root.name.as_str() {
        "mcptt-user-profile" => json!({"users": [user(root)?]}),
        "service-configuration-info" => service(root)?,
        "group" => json!({"groups": root.all("list-service").map(group).collect::<Result<Vec<_>, _>>()?}),
        // They say nothing that the directory holds.
        "mcptt-UE-initial-configuration" | "mcptt-UE-configuration" => json!({}),
        other => {
            return Err(format!(
                "<{other}> is not <mcptt-user-profile>, <service-configuration-info>, <group> or <kml>"
            ));
        }
    };
    if sections["groups"] == json!([]) {
        return Err("<group> has no <list-service>".into());
    }
    Ok(Document { sections, is_preselected: root.child("Pre-selected-indication").is_some() })
}

/// Releases move elements in and out of `<anyExt>`, so they are found at any depth.
fn find<'a>(element: &'a Element, name: &str) -> Option<&'a Element> {
    element.descendants(name).into_iter().next()
}

fn text<'a>(element: &'a Element, name: &str) -> Option<&'a str> {
    Some(find(element, name)?.text.as_str()).filter(|text| !text.is_empty())
}

fn flag(element: &Element, name: &str) -> Result<Option<bool>, String> {
    text(element, name).map(|text| info::boolean(text).map_err(|cause| format!("<{name}>: {cause}"))).transpose()
}

/// The URIs of the entries in a list of this name.
fn uris<'a>(element: &'a Element, name: &str) -> Option<Vec<&'a str>> {
    let entries = element.descendants(name).into_iter().flat_map(|list| list.all("entry"));
    let uris: Vec<&str> = entries.filter_map(|entry| text(entry, "uri-entry").or(entry.attribute("uri"))).collect();
    Some(uris).filter(|uris| !uris.is_empty())
}

/// The users in a list of those who may call, or be called.
fn parties<'a>(element: &'a Element, list: &str) -> Option<Vec<&'a str>> {
    let uris = Vec::from_iter(find(element, list)?.all("PrivateCallURI").filter_map(|entry| text(entry, "uri-entry")));
    Some(uris).filter(|uris| !uris.is_empty())
}

/// The URI in an element's entry, if its `entry-info` says that it is the only one to use.
fn fixed<'a>(parent: Option<&'a Element>, info: &str) -> Option<&'a str> {
    let entry = parent?.child("entry")?;
    text(entry, "uri-entry").filter(|_| entry.attribute("entry-info").is_some_and(|it| it.eq_ignore_ascii_case(info)))
}

/// An xs:duration of days and less, in whole seconds.
fn seconds(element: &Element, name: &str) -> Result<Option<u32>, String> {
    let Some(written) = text(element, name) else { return Ok(None) };
    let upper = written.to_ascii_uppercase();
    let sum = |part: &str, units: &[(char, f64)]| {
        let piece = |piece: &str| {
            units.iter().find_map(|(unit, size)| Some(piece.strip_suffix(*unit)?.parse::<f64>().ok()? * size))
        };
        part.split_inclusive(char::is_alphabetic).map(|it| piece(it).filter(|value| *value >= 0.0)).sum::<Option<f64>>()
    };
    let total = upper.strip_prefix('P').and_then(|rest| {
        let (date, time) = rest.split_once('T').unwrap_or((rest, ""));
        let date = date.trim_start_matches("0Y").trim_start_matches("0M");
        Some(sum(date, &[('D', 86_400.0)])? + sum(time, &[('H', 3600.0), ('M', 60.0), ('S', 1.0)])?)
    });
    total
        .map(|total| Some(total.ceil() as u32))
        .ok_or_else(|| format!("<{name}>: {written:?} is not a duration such as PT30S"))
}

/// The permissions of this kind that the rules grant.
fn allowed<P: std::str::FromStr + ToString>(parent: &Element) -> Result<Vec<String>, String> {
    let mut granted = Vec::new();
    for rule in parent.descendants("rule") {
        let actions = rule
            .all("actions")
            .flat_map(|actions| actions.children.iter().chain(actions.all("anyExt").flat_map(|it| &it.children)));
        for (action, permission) in actions.filter_map(|action| Some((action, action.name.parse::<P>().ok()?))) {
            if action.text.is_empty()
                || !info::boolean(&action.text).map_err(|cause| format!("<{}>: {cause}", action.name))?
            {
                continue;
            }
            // To ignore a condition would give everyone what was meant for some.
            let mut conditions = rule.all("conditions").flat_map(|conditions| &conditions.children);
            if let Some(condition) = conditions.find(|it| it.name != "is-list-member" && parent.name == "list-service")
            {
                return Err(format!(
                    "<{}> is granted on the condition <{}>, and only <is-list-member> is supported",
                    action.name, condition.name
                ));
            }
            granted.push(permission.to_string());
        }
    }
    Ok(granted)
}

fn user(root: &Element) -> Result<Value, String> {
    let none = Element::default();
    let (common, network) = (root.child("Common").unwrap_or(&none), root.child("OnNetwork").unwrap_or(&none));
    let id = find(common, "MCPTTUserID")
        .and_then(|id| text(id, "uri-entry").or(Some(id.text.as_str()).filter(|it| !it.is_empty())));
    let entry = json!({
        "id": id.or(root.attribute("XUI-URI")).ok_or("the profile has no <MCPTTUserID>")?,
        "name": text(common, "alias-entry").or(find(common, "MCPTTUserID").and_then(|id| text(id, "display-name"))),
        "organization": text(common, "MissionCriticalOrganization"),
        "role": text(common, "ParticipantType"),
        "max_affiliations": text(network, "MaxAffiliationsN2"),
        "max_calls": text(common, "MaxSimultaneousCallsN6"),
        "max_authorizations": text(root, "user-max-simultaneous-authorizations"),
        "alert_group": fixed(common.at(&["MCPTT-group-call", "EmergencyAlert"]), "DedicatedGroup"),
        "implicit_affiliations": uris(network, "ImplicitAffiliations"),
        "aliases": uris(root, "FunctionalAliasList"),
        "private_callees": parties(common, "PrivateCallList"),
        "private_callers": parties(root, "IncomingPrivateCallList"),
        "emergency_callee": fixed(find(common, "MCPTTPrivateRecipient"), "UsePreConfigured"),
        "alert_recipient": fixed(find(network, "PrivateEmergencyAlert"), "UsePreConfigured"),
        "allow": allowed::<Permission>(root)?,
    });
    remarks::apply(root, entry)
}

fn group(list: &Element) -> Result<Value, String> {
    if list.all("list").any(|members| ["external", "entry-ref"].iter().any(|name| find(members, name).is_some())) {
        return Err("members in <external> or <entry-ref> cannot be looked up; list them as <entry>".into());
    }
    let entries = || list.all("list").flat_map(|members| members.descendants("entry"));
    let marked = |mark| {
        let uris = Vec::from_iter(
            entries().filter(|entry| entry.child(mark).is_some()).filter_map(|entry| entry.attribute("uri")),
        );
        Some(uris).filter(|uris| !uris.is_empty())
    };
    let without_required =
        text(list, ON_TNG1).map(|it| if it.eq_ignore_ascii_case("proceed") { "proceed" } else { "abandon" });
    let members =
        entries().map(|entry| entry.attribute("uri").ok_or("an <entry> has no uri")).collect::<Result<Vec<_>, _>>()?;
    // Its presence is enough.
    let is_set = |name| Ok::<_, String>(list.child(name).is_some() && flag(list, name)? != Some(false));
    let entry = json!({
        "id": list.attribute("uri").ok_or("<list-service> has no uri")?,
        "name": list.child("display-name").map(|name| &name.text),
        "members": members,
        "allow": allowed::<GroupPermission>(list)?,
        "preconfigured_only": is_set("preconfigured-group-use-only")?,
        "disabled": is_set("on-network-disabled")?,
        "hang_seconds": seconds(list, "on-network-hang-timer")?,
        "max_call_seconds": seconds(list, "on-network-maximum-duration")?,
        "type": (flag(list, "on-network-invite-members")? == Some(false)).then_some("chat"),
        "max_participants": text(list, "on-network-max-participant-count"),
        "min_to_start": text(list, "on-network-minimum-number-to-start"),
        "min_affiliated": text(list, "on-network-minimum-number-of-affiliated-members"),
        "must_be_affiliated": marked("on-network-affiliation-to-group-required"),
        "required": marked("on-network-required"),
        "required_seconds": seconds(list, TNG1)?,
        "without_required": without_required,
        "protect_media": flag(list, "protect-media")?,
        "protect_floor_control": flag(list, "protect-floor-control-signalling")?,
    });
    remarks::apply(list, entry)
}

fn service(root: &Element) -> Result<Value, String> {
    let parameters = root.child("service-configuration-params").ok_or("there is no <service-configuration-params>")?;
    let none = Element::default();
    let network = parameters.child("on-network").or(parameters.child("OnNetwork")).unwrap_or(&none);
    let [adhoc, emergency, private] =
        ["adhoc-group-call", "emergency-call", "private-call"].map(|name| find(network, name).unwrap_or(&none));
    let mut service = Map::from_iter([
        ("domain".into(), json!(parameters.attribute("domain").map(|domain| domain.trim_start_matches("sip:")))),
        ("adhoc_calls".into(), json!(flag(network, "allow-adhoc-group-call-support")? == Some(true))),
        ("adhoc_max_participants".into(), json!(text(adhoc, "max-no-participants"))),
        ("adhoc_hang_seconds".into(), json!(seconds(adhoc, "hang-time")?)),
        ("adhoc_max_call_seconds".into(), json!(seconds(adhoc, "max-duration-of-call")?)),
        ("private_hang_seconds".into(), json!(seconds(private, "hang-time")?)),
        ("private_max_call_seconds".into(), json!(seconds(private, "max-duration-with-floor-control")?)),
        ("emergency_seconds".into(), json!(seconds(emergency, "group-time-limit")?)),
        ("max_authorizations".into(), json!(text(network, "max-simultaneous-authorizations"))),
    ]);
    for urgency in ["normal", "imminent-peril", "emergency"] {
        let priority = find(network, &format!("{urgency}-resource-priority")).unwrap_or(&none);
        let halves = text(priority, "resource-priority-namespace").zip(text(priority, "resource-priority-priority"));
        let key = format!("{}_resource_priority", urgency.replace('-', "_"));
        service.insert(key, json!(halves.map(|(namespace, level)| format!("{namespace}.{level}"))));
    }
    let alias = |entry: &Element| {
        let id = entry.child("functional-alias").ok_or("a <functional-alias-entry> has no <functional-alias>")?;
        Ok(json!({
            "id": text(id, "uri-entry").unwrap_or(&id.text),
            "users": uris(entry, "mcptt-user-list"),
            "max_activations": text(entry, "max-simultaneous-activations"),
            "take_over": flag(entry, "allow-takeover")?,
        }))
    };
    let aliases =
        network.descendants("functional-alias-entry").into_iter().map(alias).collect::<Result<Vec<_>, String>>()?;
    Ok(json!({"service": remarks::apply(network, service.into())?, "aliases": aliases}))
}
