use serde_json::{Value, json};
use tocsin_mcptt::{GroupPermission, Permission};

use super::*;
use crate::DirectoryFile;

const ODD: &str = "Ørsta <&> \"fire\"";

fn file(content: Value) -> DirectoryFile {
    DirectoryFile::parse("given.json", content.to_string().as_bytes()).unwrap()
}

fn read(xml: &str) -> DirectoryFile {
    DirectoryFile::parse("served", xml.as_bytes()).unwrap()
}

#[test]
fn a_profile_is_read_back_as_it_was_whether_it_is_full_or_bare() {
    let full = json!({
        "id": "sip:a@x.org", "name": ODD, "public_identity": "tel:+4712345", "organization": ODD, "role": "medic", "home": "iwf",
        "max_affiliations": 1000, "max_calls": 2, "max_authorizations": 3, "alert_group": "sip:g@x.org", "allow": Permission::ALL,
        "implicit_affiliations": ["sip:g@x.org"], "aliases": ["sip:own@x.org"], "private_callees": ["sip:b@x.org"],
        "private_callers": ["sip:c@x.org"], "emergency_callee": "sip:d@x.org", "alert_recipient": "sip:e@x.org",
    });
    for entry in
        [full, json!({"id": "sip:a@x.org"}), json!({"id": "sip:a@x.org", "allow": ["cancel-own-emergency-alert"]})]
    {
        let user: Profile = serde_json::from_value(entry).unwrap();
        let xml =
            profile::write(&user, &[("sip:g@x.org".parse().unwrap(), None)], &["sip:listing@x.org".parse().unwrap()])
                .to_document();
        assert_eq!(read(&xml).users.first(), Some(user.clone()), "{xml}");
        assert_eq!(xml.contains("true</allow-cancel-emergency-alert>"), !user.allow.is_empty());
        assert!(xml.contains("<uri-entry>sip:listing@x.org"));
    }
}

#[test]
fn no_key_is_served_and_a_default_that_has_been_edited_counts() {
    let entry = json!({"id": "sip:a@x.org", "keys": [{"id": "00000001", "key": "ab".repeat(16)}]});
    let xml = profile::write(&serde_json::from_value(entry).unwrap(), &[], &[]).to_document();
    assert!(!xml.contains("abab"));
    let user = read(&xml.replace("N6>1000<", "N6>7<")).users.first().unwrap();
    assert_eq!((user.max_calls, user.max_affiliations), (Some(7), None));
}

#[test]
fn a_group_and_the_service_are_read_back_as_they_were() {
    let steps = json!([{"after_seconds": 30, "criteria": "role:chief"}]);
    let full = json!({
        "groups": [{
            "id": "sip:g@x.org", "name": ODD, "allow": GroupPermission::ALL, "preconfigured_only": true, "disabled": true, "home": "iwf",
            "hang_seconds": 1, "max_call_seconds": 2, "type": "chat", "max_participants": 3, "min_to_start": 4, "required_seconds": 5,
            "members": ["sip:a@x.org", "sip:b@x.org"], "affiliated": ["sip:a@x.org"], "required": ["sip:b@x.org"],
            "without_required": "proceed", "min_affiliated": 6, "must_be_affiliated": ["sip:a@x.org"], "escalation": steps,
        }],
        "service": {
            "domain": "x.org", "adhoc_calls": false, "adhoc_max_participants": 1, "adhoc_max_call_seconds": 2, "adhoc_hang_seconds": 3,
            "adhoc_preconfigured_group": "sip:g@x.org", "emergency_seconds": 4, "max_authorizations": 5, "escalation": steps,
            "normal_resource_priority": "mcpttp.0", "emergency_resource_priority": "mcpttq.9", "private_hang_seconds": 6,
            "private_max_call_seconds": 7, "alert_areas": ["Tunnel"],
        },
        "aliases": [{"id": "sip:train@x.org", "users": ["sip:a@x.org"], "max_activations": 1, "take_over": true}, {"id": "sip:t@x.org"}],
    });
    for given in [full, json!({"groups": [{"id": "sip:g@x.org"}], "service": {"domain": "x.org"}})].map(file) {
        assert_eq!(read(&group::write(&given.groups[0], false).to_document()).groups, given.groups);
        let again = read(&service::write(&given.service, &given.aliases).to_document());
        assert_eq!((again.service, again.aliases), (given.service, given.aliases));
    }
}
