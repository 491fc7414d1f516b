//! What Tocsin adds to a document, so that an import of it gives the entry that it was made from.
//!
//! `<also>` has a key for which the document has no place. `<only-served>` names a value that the directory does not have,
//! such as a default that the schema requires. An import passes over that value, but not over one that has been edited.

use serde::Serialize;
use serde_json::{Value, json};
use tocsin_mcptt::xcap::OWN_NAMESPACE;
use tocsin_mcptt::xml::Element;

fn remark(name: &str, key: &str, value: &Value) -> Element {
    Element::new(OWN_NAMESPACE, name).with_attribute("key", key).with_text(value)
}

/// Nothing for a key that is not set.
pub fn also(key: &str, value: impl Serialize) -> Option<Element> {
    Some(json!(value)).filter(|value| !value.is_null() && *value != json!([])).map(|value| remark("also", key, &value))
}

/// The value is as the document's reader gives it. For a list, it is one item.
pub fn only_served(key: &str, value: impl Serialize) -> Element {
    remark("only-served", key, &json!(value))
}

/// Applies the remarks below an element to the entry that has been read from it.
pub fn apply(element: &Element, mut entry: Value) -> Result<Value, String> {
    let remarks = ["also", "only-served"].into_iter().flat_map(|name| element.descendants(name));
    for remark in remarks.filter(|remark| remark.namespace == OWN_NAMESPACE) {
        let key = remark.attribute("key").ok_or_else(|| format!("<{}> has no key", remark.name))?;
        let value: Value =
            serde_json::from_str(&remark.text).map_err(|_| format!("<{}> of {key} is not JSON", remark.name))?;
        match &mut entry[key] {
            read if remark.name == "also" => *read = value,
            Value::Array(items) => {
                items.retain(|item| *item != value);
                if items.is_empty() && key != "allow" {
                    entry[key] = Value::Null;
                }
            }
            read if *read == value => *read = Value::Null,
            _ => {}
        }
    }
    // Of the members who started out affiliated, some may have been edited out.
    let members = entry.get("members").and_then(Value::as_array).cloned().unwrap_or_default();
    let members = std::collections::HashSet::<&str>::from_iter(members.iter().filter_map(Value::as_str));
    if let Some(Value::Array(affiliated)) = entry.get_mut("affiliated") {
        affiliated.retain(|user| user.as_str().is_some_and(|user| members.contains(user)));
    }
    Ok(entry)
}
