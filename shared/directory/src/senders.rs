//! Which user is behind the identities that a SIP core asserts.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tocsin_mcptt::{McpttId, PublicIdentity};

use crate::{Part, Profile, View};
use tocsin_database::{joined, parsed};

/// A user, and the identity at which they are bound. That may be another name for the one that was asserted.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sender {
    /// Who they are.
    pub profile: Arc<Profile>,
    /// As the directory or their access token has it.
    pub identity: PublicIdentity,
}

/// The most registrations that are looked at for one identity, when memory is searched.
const MOST_SETS: usize = 8;

/// Every binding, by the directory or by a token. Of two for one identity, the later counts.
const BOUND: &str =
    "(SELECT public_identity, user_id, authorised_at FROM participating_bindings WHERE expires_at > now()
                      UNION ALL SELECT public_identity, id, 'infinity' FROM users)";

impl View {
    /// The user who is bound to the first of these identities that has one.
    pub async fn bound_user(&self, identities: &[PublicIdentity]) -> sqlx::Result<Option<Arc<Profile>>> {
        Ok(self.sender(identities).await?.map(|sender| sender.profile))
    }

    /// The same for several requests. Those who are bound by token cost one round trip for all.
    pub async fn bound_users(&self, requests: &[&[PublicIdentity]]) -> sqlx::Result<Vec<Option<Arc<Profile>>>> {
        Ok(self.senders(requests).await?.into_iter().map(|sender| Some(sender?.profile)).collect())
    }

    /// Like [`Self::bound_user`], with the identity of the binding.
    pub async fn sender(&self, identities: &[PublicIdentity]) -> sqlx::Result<Option<Sender>> {
        Ok(self.senders(&[identities]).await?.pop().flatten())
    }

    /// While PostgreSQL is away, a sender who is not known may only be new, so that is an error and not an answer.
    async fn senders(&self, requests: &[&[PublicIdentity]]) -> sqlx::Result<Vec<Option<Sender>>> {
        let mut found = Vec::with_capacity(requests.len());
        {
            let (is_current, users) = (self.has_users_copied(), self.memory.users.read());
            // A later identity counts only once it is sure that no token has bound the first.
            for identity in requests.iter().map(|asserted| asserted.first().filter(|_| is_current)) {
                let user = identity.and_then(|identity| users.at(identity.as_str()));
                let profile = user.map(|user| users.profile(&user)).transpose()?.flatten();
                found.push(profile.zip(identity.cloned()).map(|(profile, identity)| Sender { profile, identity }));
            }
        }
        for by_other_names in [false, true] {
            let unknown = requests.iter().zip(&found).filter(|(_, found)| found.is_none()).flat_map(|(ids, _)| *ids);
            let unknown: Vec<&PublicIdentity> = unknown.collect();
            if unknown.is_empty() {
                break;
            }
            let rows = match by_other_names {
                false => self.by_name(&unknown).await?,
                true => self.by_other_names(&unknown, requests.len() == 1).await?,
            };
            let profiles = self.users(&rows.iter().map(|(.., user)| user).collect::<Vec<_>>()).await?;
            let bound: HashMap<PublicIdentity, Sender> = (rows.into_iter().zip(profiles))
                .filter_map(|((asserted, identity, _), profile)| {
                    Some((asserted, Sender { profile: profile?, identity }))
                })
                .collect();
            for (asserted, found) in requests.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
                *found = asserted.iter().find_map(|identity| bound.get(identity).cloned());
            }
        }
        Ok(found)
    }

    async fn by_name(&self, asserted: &[&PublicIdentity]) -> sqlx::Result<Vec<Match>> {
        let has_copy = self.keeps(Part::Clients);
        if has_copy && self.has_users_copied() {
            let _ = self.unless_away(self.catch_up(None)).await;
        } else {
            let query = format!(
                "SELECT public_identity, user_id FROM {BOUND} bound
                 WHERE public_identity = ANY(string_to_array($1, ' ')) ORDER BY authorised_at"
            );
            let query = sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(joined(asserted.iter().copied()));
            let read =
                |(identity, user): (String, String)| Ok((parsed(&identity)?, parsed(&identity)?, parsed(&user)?));
            match self.unless_away(query.fetch_all(&self.pool)).await {
                Err(_) if has_copy => {}
                rows => return rows?.into_iter().map(read).collect(),
            }
        }
        let known = |identity: &&PublicIdentity| {
            Some(((*identity).clone(), (*identity).clone(), self.known_user_at(identity.as_str())?))
        };
        Ok(asserted.iter().filter_map(known).collect())
    }

    fn known_user_at(&self, identity: &str) -> Option<McpttId> {
        let standing = self.memory.users.read().at(identity);
        standing.or_else(|| {
            let rosters = self.memory.rosters.read();
            let live = rosters.bindings.find(1, identity).filter(|row| rosters.is_live(row));
            live.max_by_key(|row| row.value.authorised_at)?.text(0).parse().ok()
        })
    }

    /// By another way to write a telephone number or, failing that, by an identity that was registered with it.
    ///
    /// Memory has no index for that, so it is searched only for a single request, and only while PostgreSQL is away.
    async fn by_other_names(&self, asserted: &[&PublicIdentity], may_search: bool) -> sqlx::Result<Vec<Match>> {
        match self.unless_away(self.read_candidates(joined(asserted.iter().copied()))).await {
            Ok(candidates) => self.best_of(candidates),
            Err(error) if may_search => {
                let found =
                    self.best_of(asserted.iter().flat_map(|it| self.known_candidates(it.as_str())).collect())?;
                if found.is_empty() { Err(error) } else { Ok(found) }
            }
            Err(error) => Err(error),
        }
    }

    /// What [`Self::read_candidates`] would give, in the same order.
    fn known_candidates(&self, asserted: &str) -> Vec<Candidate> {
        let (users, rosters) = (self.memory.users.read(), self.memory.rosters.read());
        let set = |registered| rosters.identities.find(0, registered).map(|row| row.text(1));
        let own = rosters.identities.rows().filter(|row| rosters.is_live(row) && resembles(row.text(1), asserted));
        let mut names: Vec<(Option<&str>, &str, &str)> = (own.take(MOST_SETS))
            .flat_map(|own| set(own.text(0)).map(move |other| (Some(own.text(0)), own.text(1), other)))
            .collect();
        names.sort_by_key(|(registered, _, other)| *registered == Some(other));
        names.push((None, asserted, asserted));
        let candidates = names.into_iter().map(|(registered, listed, other)| {
            let by_token = rosters.bindings.rows().filter(|row| rosters.is_live(row) && resembles(row.text(1), other));
            let latest = by_token.max_by_key(|row| row.value.authorised_at).map(|row| (row.text(1), row.text(0)));
            let bound = users.bindings().find(|(identity, _)| resembles(identity, other)).or(latest);
            Candidate {
                asserted: asserted.into(),
                registered: registered.map(String::from),
                listed: listed.into(),
                other: other.into(),
                bound: bound.map(|(identity, _)| identity.into()),
                user_id: bound.map(|(_, user)| user.into()),
            }
        });
        // An identity that so many have registered is a shared one.
        let candidates: Vec<Candidate> = candidates.collect();
        let sets: HashSet<&String> = candidates.iter().flat_map(|it| &it.registered).collect();
        let is_shared = sets.len() >= MOST_SETS;
        candidates.into_iter().filter(|it| !is_shared || it.registered.is_none()).collect()
    }

    async fn read_candidates(&self, asserted: String) -> sqlx::Result<Vec<Candidate>> {
        let resembles =
            |one: &str, other: &str| format!("({one} = {other} OR phone_digits({one}) = phone_digits({other}))");
        let query = format!(
            "SELECT asserted, registered, listed, other, bound.public_identity AS bound, user_id
             FROM string_to_table($1, ' ') asserted CROSS JOIN LATERAL (
                 SELECT NULL AS registered, asserted AS listed, asserted AS other, 2 AS rank
                 UNION ALL
                 SELECT registered, own.public_identity, other.public_identity, (other.public_identity = registered)::int
                 FROM participating_identities own JOIN participating_identities other USING (registered)
                 WHERE {} AND own.expires_at > now()) names
             LEFT JOIN LATERAL (SELECT * FROM {BOUND} bound WHERE {} OFFSET 0) bound ON true
             ORDER BY rank, authorised_at",
            resembles("own.public_identity", r#"asserted COLLATE "C""#),
            resembles("public_identity", r#"other COLLATE "C""#),
        );
        sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(asserted).fetch_all(&self.pool).await
    }

    fn best_of(&self, rows: Vec<Candidate>) -> sqlx::Result<Vec<Match>> {
        // For each asserted identity: the best binding of each registration that has it, and of its own number.
        let mut found: HashMap<PublicIdentity, ByRegistration> = HashMap::new();
        for row in rows {
            let asserted = parsed(&row.asserted)?;
            if !self.is_same_identity(&asserted, &parsed(&row.listed)?) {
                continue;
            }
            let best = found.entry(asserted).or_default().entry(row.registered).or_default();
            if let Some((bound, user)) = row.bound.zip(row.user_id)
                && self.is_same_identity(&parsed(&row.other)?, &parsed(&bound)?)
            {
                *best = Some((parsed(&bound)?, parsed(&user)?));
            }
        }
        let matches = found.into_iter().filter_map(|(asserted, mut bindings)| {
            let (identity, user) = bindings.remove(&None).flatten().or_else(|| {
                // An identity that the phones of different users share does not say whose this is.
                let first = bindings.values().next()?.clone()?;
                bindings.values().all(|other| other.as_ref().is_some_and(|it| it.1 == first.1)).then_some(first)
            })?;
            Some((asserted, identity, user))
        });
        Ok(matches.collect())
    }

    /// Whether two identities are equal, or the same telephone number. A partner can put any number before its own
    /// domain, so such an identity stands for no other.
    pub fn is_same_identity(&self, one: &PublicIdentity, other: &PublicIdentity) -> bool {
        let is_partners = |identity| self.partners.iter().any(|partner| partner.owns(identity));
        one == other
            || (one.phone_number().is_some_and(|number| Some(number) == other.phone_number())
                && !is_partners(one)
                && !is_partners(other))
    }
}

/// Whether two identities are equal, or telephone numbers with the same digits. It is `phone_digits` of the schema.
fn resembles(one: &str, other: &str) -> bool {
    fn digits(identity: &str) -> Option<String> {
        let number = identity.split(['@', ';']).next()?.replace("%23", "").replace("%2B", "");
        Some(number.chars().filter(char::is_ascii_digit).collect())
    }
    let is_number = |identity: &str| identity.starts_with("tel:") || identity.ends_with(";user=phone");
    let last_digits = |identity| Some(str::split(identity, ['@', ';']).next()?.bytes().rfind(u8::is_ascii_digit));
    one == other
        || (is_number(one)
            && is_number(other)
            && last_digits(one) == last_digits(other)
            && digits(one) == digits(other))
}

/// An asserted identity, the identity of a binding that it stands for, and that binding's user. The best comes last.
type Match = (PublicIdentity, PublicIdentity, McpttId);

/// A way from an asserted identity to a binding. Telephone numbers in it only resemble each other so far.
#[derive(sqlx::FromRow)]
struct Candidate {
    asserted: String,
    /// The registration in whose list it stands, as `listed`, beside `other`.
    registered: Option<String>,
    listed: String,
    other: String,
    bound: Option<String>,
    user_id: Option<String>,
}

type ByRegistration = HashMap<Option<String>, Option<(PublicIdentity, McpttId)>>;
