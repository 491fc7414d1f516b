//! The directory's own format. Sheets and 3GPP documents have their entries read here too.

use std::collections::{BTreeMap, HashSet};

use serde::de::{DeserializeOwned, MapAccess, Visitor};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use tocsin_mcptt::{McpttId, Urgency, Uri};
use tocsin_runtime::in_plain_words;

use super::listed::ListedUsers;
use super::visible::make_visible;
use super::{DirectoryFile, ReadOptions, maps};
use crate::{Alias, Group, GroupDocument, Partner, ProtectionPolicy, Service, Webhook, escalation};

const REPEATED: &str = "the same id appears earlier";

impl DirectoryFile {
    pub(super) fn fill_from_json(&mut self, text: &str, options: &ReadOptions) -> Result<(), String> {
        if maps::is_geojson(text) {
            return maps::read(self, text, options);
        }
        let sections: Fields = serde_json::from_str(text)
            .map_err(|error| format!("it is not a JSON object: {}", in_plain_words(&error.to_string())))?;
        (self.holds.users, self.holds.groups) = (sections.0.contains_key("users"), sections.0.contains_key("groups"));
        for (key, raw) in sections.0 {
            match key.as_str() {
                "service" => self.service = service(raw).map_err(|cause| format!("service: {cause}"))?,
                "users" => _ = each_entry(&key, raw, |raw| user_entry(raw, &mut self.users))?,
                "groups" => self.groups = entries(&key, raw, group, |group| group.document.id.as_str())?,
                "partners" => self.partners = entries(&key, raw, partner, |partner| &partner.domain)?,
                "aliases" => {
                    self.aliases = entries(&key, raw, |fields| fields.into_entry(), |alias: &Alias| alias.id.as_str())?
                }
                "webhooks" => self.webhooks = entries(&key, raw, webhook, |webhook| &webhook.id)?,
                "areas" => maps::read(self, raw.get(), options)?,
                _ => {
                    return Err(format!(
                        "{key:?} is not a section; the known ones are service, users, groups, aliases, partners, areas and webhooks"
                    ));
                }
            }
        }
        Ok(())
    }
}

/// An entry with these keys. An error starts with the key at fault.
pub(super) fn entry_of<T: DeserializeOwned>(fields: impl IntoIterator<Item = (String, Value)>) -> Result<T, String> {
    let fields = fields.into_iter().map(|(key, mut value)| {
        make_visible(&mut value);
        let value = as_meant(&key, value);
        (key, value)
    });
    serde_path_to_error::deserialize(Value::Object(Map::from_iter(fields)))
        .map_err(|error| without_secrets(in_plain_words(&error.to_string())))
}

/// An object's keys, in lower case, with their unread values. A repeated key is an error and `null` is absence.
struct Fields<'a>(BTreeMap<String, &'a RawValue>);

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Object;
        impl<'de> Visitor<'de> for Object {
            type Value = Fields<'de>;

            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("an object in braces")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields<'de>, A::Error> {
                let mut fields = BTreeMap::new();
                while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
                    if value.get() != "null" && fields.insert(key.trim().to_lowercase(), value).is_some() {
                        return Err(serde::de::Error::custom(format_args!("the key {key:?} appears twice")));
                    }
                }
                Ok(Fields(fields))
            }
        }
        deserializer.deserialize_map(Object)
    }
}

impl<'a> Fields<'a> {
    fn of(raw: &'a RawValue) -> Result<Self, String> {
        serde_json::from_str(raw.get()).map_err(without_position)
    }

    fn take<T: DeserializeOwned + Default>(&mut self, key: &str) -> Result<T, String> {
        let Some(raw) = self.0.remove(key) else { return Ok(T::default()) };
        let mut value = serde_json::from_str(raw.get()).map_err(without_position)?;
        make_visible(&mut value);
        T::deserialize(value).map_err(|error| without_secrets(format!("{key}: {}", without_position(error))))
    }

    /// The entry types ignore unknown keys, so that an older replica can read what a newer one stored. In a file,
    /// though, an unknown key is a typing mistake.
    fn into_entry<T: DeserializeOwned + Serialize>(self) -> Result<T, String> {
        let value = |raw: &RawValue| serde_json::from_str::<Value>(raw.get()).map_err(without_position);
        let fields = self.0.iter().map(|(key, raw)| Ok((key.clone(), value(raw)?)));
        let entry: T = entry_of(fields.collect::<Result<Vec<_>, String>>()?)?;
        let known = serde_json::to_value(&entry).map_err(without_position)?;
        match self.0.keys().find(|key| known.get(key).is_none()) {
            Some(key) => Err(format!("{key:?} is not a known key")),
            None => Ok(entry),
        }
    }
}

/// Spreadsheets and scripts write a limit as `"8"` or `8.0`.
fn as_meant(key: &str, mut value: Value) -> Value {
    let steps = value.as_array_mut().filter(|_| key == "escalation").into_iter().flatten();
    for (key, inner) in steps.filter_map(Value::as_object_mut).flatten() {
        *inner = as_meant(key, inner.take());
    }
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    match number.filter(|number| {
        (key.contains("max_") || key.starts_with("min_") || key.ends_with("_seconds"))
            && f64::from(*number as u32) == *number
    }) {
        Some(whole) => (whole as u32).into(),
        None => value,
    }
}

/// The reader quotes a value that is of the wrong type.
fn without_secrets(cause: String) -> String {
    if cause.ends_with("which TOCSIN_SEALING_KEYS lacks") || cause.ends_with("a sealed secret is damaged") {
        return cause;
    }
    if cause.starts_with("secret") {
        return "secret: expected a text".into();
    }
    match cause.starts_with("keys") && !cause.contains("hexadecimal") {
        true => r#"keys: expected a list such as [{"id": "...", "key": "..."}]"#.into(),
        false => cause,
    }
}

/// A position within one entry would be mistaken for one within the file.
fn without_position(error: serde_json::Error) -> String {
    let text = error.to_string();
    in_plain_words(text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause))
}

fn entries<T>(
    section: &str,
    raw: &RawValue,
    read: fn(Fields) -> Result<T, String>,
    id: fn(&T) -> &str,
) -> Result<Vec<T>, String> {
    let mut seen = HashSet::new();
    each_entry(section, raw, |raw| {
        let entry = read(Fields::of(raw)?)?;
        if seen.insert(id(&entry).to_owned()) { Ok(entry) } else { Err(REPEATED.into()) }
    })
}

pub(super) fn user_entry(raw: &RawValue, users: &mut ListedUsers) -> Result<(), String> {
    if users.push(&Fields::of(raw)?.into_entry()?) { Ok(()) } else { Err(REPEATED.into()) }
}

fn each_entry<T>(
    section: &str,
    raw: &RawValue,
    mut entry: impl FnMut(&RawValue) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let list: Vec<&RawValue> =
        serde_json::from_str(raw.get()).map_err(|_| format!("{section}: expected a list in square brackets"))?;
    let located = |index: usize, raw: &RawValue, cause: String| {
        let id = Fields::of(raw)
            .ok()
            .and_then(|fields| fields.0.get("id").or(fields.0.get("domain")).map(|id| format!(" ({:.100})", id.get())));
        format!("{section}[{index}]{}: {cause}", id.unwrap_or_default())
    };
    list.into_iter().enumerate().map(|(index, raw)| entry(raw).map_err(|cause| located(index, raw, cause))).collect()
}

fn service(raw: &RawValue) -> Result<Service, String> {
    let mut service: Service = Fields::of(raw)?.into_entry()?;
    service.domain = service.domain.as_deref().map(domain).transpose()?;
    escalation::check(service.escalation.as_deref())?;
    service.alert_area_criteria().transpose()?;
    for value in
        [Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency].map(|urgency| service.resource_priority(urgency))
    {
        if !value.split_once('.').is_some_and(|halves| {
            <[&str; 2]>::from(halves)
                .iter()
                .all(|half| !half.is_empty() && half.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'))
        }) {
            return Err(format!("{value:?} is not a Resource-Priority such as mcpttp.15"));
        }
    }
    Ok(service)
}

fn domain(text: &str) -> Result<String, String> {
    let domain = text.trim().to_ascii_lowercase();
    match format!("sip:any@{domain}").parse::<Uri>() {
        Ok(uri) if uri.domain() == domain => Ok(domain),
        _ => Err(format!("{text:?} is not a domain such as example.org")),
    }
}

fn group(mut fields: Fields) -> Result<Group, String> {
    let members: HashSet<McpttId> = fields.take("members")?;
    let mut affiliated: Vec<McpttId> = fields.take("affiliated")?;
    let document: GroupDocument = fields.into_entry()?;
    escalation::check(document.escalation.as_deref())?;
    if let Some(stranger) = affiliated.iter().find(|user| !members.contains(user)) {
        return Err(format!("affiliated: {stranger} is not among the members"));
    }
    for (key, listed) in [("required", &document.required), ("must_be_affiliated", &document.must_be_affiliated)] {
        if let Some(stranger) = listed.iter().flatten().find(|user| !members.is_empty() && !members.contains(user)) {
            return Err(format!("{key}: {stranger} is not among the members"));
        }
    }
    affiliated.sort_unstable();
    affiliated.dedup();
    Ok(Group { document, members, affiliated })
}

fn webhook(fields: Fields) -> Result<Webhook, String> {
    match ["id", "url", "secret"].into_iter().find(|key| !fields.0.contains_key(*key)) {
        Some(key) => Err(format!("{key}: it is required")),
        None => fields.into_entry().and_then(Webhook::checked),
    }
}

fn partner(mut fields: Fields) -> Result<Partner, String> {
    let own = domain(&fields.take::<Option<String>>("domain")?.ok_or("domain: it is required")?)?;
    let mut function = |name: &str| match fields.take(name)? {
        Some(identity) => Ok::<_, String>(identity),
        None => format!("sip:{name}@{own}").parse().map_err(|error| format!("domain: {error}")),
    };
    let (participating, controlling) = (function("participating")?, function("controlling")?);
    let (iwf, keys): (_, Option<Vec<_>>) = (fields.take("iwf")?, fields.take("keys")?);
    let protection = fields.take("protection")?;
    if protection == Some(ProtectionPolicy::Required) && keys.as_ref().is_none_or(Vec::is_empty) {
        return Err("protection: it cannot be required without keys".into());
    }
    let identity_domains =
        fields.take::<Vec<String>>("identity_domains")?.iter().map(|text| domain(text)).collect::<Result<_, _>>()?;
    let network = |text: &String| {
        let network = text.trim().parse().or_else(|_| text.trim().parse::<std::net::IpAddr>().map(Into::into));
        network.map_err(|_| format!("addresses: {text:?} is not a network such as 192.0.2.0/24"))
    };
    let addresses = fields.take::<Vec<String>>("addresses")?.iter().map(network).collect::<Result<_, _>>()?;
    let next_hop: Option<String> = fields.take("next_hop")?;
    for uri in next_hop.iter().flat_map(|list| list.split(',')).map(str::trim) {
        let transport =
            uri.to_ascii_lowercase().split(';').find_map(|piece| piece.strip_prefix("transport=").map(str::to_owned));
        if !uri.parse::<Uri>().is_ok_and(|uri| uri.as_str().starts_with("sip"))
            || !matches!(transport.as_deref(), None | Some("udp" | "tcp" | "tls"))
        {
            return Err(format!("next_hop: {uri:?} is not a URI such as sip:gateway.example:5060;transport=tcp"));
        }
    }
    match fields.0.keys().next() {
        Some(key) => Err(format!("{key:?} is not a known key")),
        None => Ok(Partner {
            domain: own,
            participating,
            controlling,
            iwf,
            next_hop,
            identity_domains,
            addresses,
            keys,
            protection,
        }),
    }
}
