//! The users of one file, between reading and writing. A million take less room here than their text does.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashTable;
use serde_json::{Value, json};

use crate::Profile;

/// No text of a profile holds it.
const SEPARATOR: char = '\0';
/// The keys that few users share.
const OWN_KEYS: [&str; 3] = ["id", "public_identity", "name"];

#[derive(Debug, Default)]
pub struct ListedUsers {
    /// Each user's own values, one after another.
    texts: String,
    /// Where those begin, and the rest of the profile as a JSON object.
    users: Vec<(usize, Arc<str>)>,
    rests: HashMap<Arc<str>, ()>,
    by_id: HashTable<u32>,
    hasher: RandomState,
}

fn own_values<'a>(texts: &'a str, user: &(usize, Arc<str>)) -> impl Iterator<Item = &'a str> + use<'a> {
    texts[user.0..].split(SEPARATOR).take(OWN_KEYS.len())
}

impl ListedUsers {
    pub fn len(&self) -> usize {
        self.users.len()
    }

    /// Gives `false`, and adds nothing, if the same ID is there already.
    pub fn push(&mut self, user: &Profile) -> bool {
        let Self { texts, users, by_id, hasher, rests } = self;
        let id_at = |index: &u32| own_values(texts, &users[*index as usize]).next().unwrap_or_default();
        let hash = hasher.hash_one(user.id.as_str());
        if by_id.find(hash, |index| id_at(index) == user.id.as_str()).is_some() {
            return false;
        }
        by_id.insert_unique(hash, users.len() as u32, |index| hasher.hash_one(id_at(index)));
        let (Value::Object(mut fields), start) = (json!(user), texts.len()) else { unreachable!("it is a struct") };
        for key in OWN_KEYS {
            // A blank stands for an empty name, which is not the same as none.
            let value = fields.remove(key).unwrap_or_default();
            texts.push_str(value.as_str().map_or("", |text| if text.is_empty() { " " } else { text }));
            texts.push(SEPARATOR);
        }
        fields.retain(|_, value| !value.is_null());
        users.push((start, rests.entry(Value::Object(fields).to_string().into()).insert_entry(()).key().clone()));
        true
    }

    pub fn id(&self, index: usize) -> &str {
        own_values(&self.texts, &self.users[index]).next().unwrap_or_default()
    }

    pub fn has(&self, id: &str) -> bool {
        self.by_id.find(self.hasher.hash_one(id), |index| self.id(*index as usize) == id).is_some()
    }

    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.users.iter().filter_map(|user| own_values(&self.texts, user).next())
    }

    /// Some of the profiles, as a JSON list.
    pub fn json(&self, range: Range<usize>) -> String {
        let profile = |user: &(usize, Arc<str>)| {
            let own = OWN_KEYS.iter().zip(own_values(&self.texts, user)).filter(|(_, value)| !value.is_empty());
            let own = own.map(|(key, value)| format!("\"{key}\":{},", json!(value.trim())));
            // The rest always has `allow` and `home`.
            format!("{{{}{}", own.collect::<String>(), &user.1[1..])
        };
        format!("[{}]", self.users[range].iter().map(profile).collect::<Vec<_>>().join(","))
    }

    /// That of a document, which has one at most.
    pub fn first(&self) -> Option<Profile> {
        serde_json::from_str::<Vec<Profile>>(&self.json(0..self.len().min(1))).ok()?.pop()
    }
}

#[test]
fn a_profile_comes_back_as_it_was_and_an_id_is_taken_once() {
    let profiles: Vec<Profile> = serde_json::from_value(json!([
        {"id": "sip:a@example.org", "name": "A \"B\" \\ Ø", "public_identity": "tel:+4711", "role": "Medic"},
        {"id": "sip:b@example.org", "name": "", "role": "Medic"},
        {"id": "sip:c@example.org", "allow": ["activate-emergency-alert"], "max_calls": 2},
    ]))
    .unwrap();
    let mut listed = ListedUsers::default();
    assert!(profiles.iter().all(|profile| listed.push(profile)) && !listed.push(&profiles[1]));
    assert_eq!(serde_json::from_str::<Vec<Profile>>(&listed.json(0..3)).unwrap(), profiles);
    assert_eq!((listed.rests.len(), listed.ids().last()), (2, Some("sip:c@example.org")));
}
