//! Finds the user whom a message names only by a hash (TS 33.180 E.7), by hashing every user's ID.

use std::collections::HashMap;

use parking_lot::Mutex;
use tocsin_directory::View;
use tocsin_keys::Time;
use tocsin_keys::kms::{Certificate, Uid};
use tocsin_mcptt::McpttId;

/// Enough for two key periods of two KMSs.
const MAX_INDEXES: usize = 4;

/// The latest to be used comes last.
#[derive(Default)]
pub struct HiddenUsers(Mutex<Vec<Index>>);

struct Index {
    /// A KMS, and the number of a key period.
    of: (Certificate, u64),
    /// That of the directory.
    version: Option<i64>,
    users: HashMap<Uid, Box<str>>,
}

impl HiddenUsers {
    /// It takes about a second for each million users, the first time and for someone who is new to the directory.
    pub fn find(&self, uid: &Uid, kms: &Certificate, time: Time, directory: &View) -> Option<McpttId> {
        let (mut all, of) = (self.0.lock(), (kms.clone(), kms.period_at(time)));
        let known = all.extract_if(.., |index| index.of == of).next();
        let serves = |index: &Index| index.users.contains_key(uid) || index.version >= Some(directory.version);
        let index = known.filter(serves).unwrap_or_else(|| {
            let mut users = HashMap::new();
            let version = directory.each_known_user(|id| _ = users.insert(kms.uid(id, of.1), id.into()));
            Index { of, version, users }
        });
        let user = index.users.get(uid).and_then(|id| id.parse().ok());
        if all.len() == MAX_INDEXES {
            all.remove(0);
        }
        all.push(index);
        user
    }
}
