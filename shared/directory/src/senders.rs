//! Which user is behind the identities that a SIP core asserts.

use std::collections::HashMap;
use std::sync::Arc;

use tocsin_mcptt::{McpttId, PublicIdentity};

use crate::{Profile, View};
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

/// Every binding, by the directory or by a token. Of two for one identity, the later counts.
const BOUND: &str =
    "(SELECT public_identity, user_id, authorised_at FROM participating_bindings WHERE expires_at > now()
                      UNION ALL SELECT public_identity, id, 'infinity' FROM users)";

impl View {
    /// The user who is bound to the first of these identities that has one.
    pub async fn bound_user(&self, identities: &[PublicIdentity]) -> sqlx::Result<Option<Arc<Profile>>> {
        Ok(self.sender(identities).await?.map(|sender| sender.profile))
    }

    /// The same for several requests. Standing bindings are cached, and those by token cost one round trip for all.
    pub async fn bound_users(&self, requests: &[&[PublicIdentity]]) -> sqlx::Result<Vec<Option<Arc<Profile>>>> {
        Ok(self.senders(requests).await?.into_iter().map(|sender| Some(sender?.profile)).collect())
    }

    /// Like [`Self::bound_user`], with the identity of the binding.
    pub async fn sender(&self, identities: &[PublicIdentity]) -> sqlx::Result<Option<Sender>> {
        Ok(self.senders(&[identities]).await?.pop().flatten())
    }

    async fn senders(&self, requests: &[&[PublicIdentity]]) -> sqlx::Result<Vec<Option<Sender>>> {
        // A later identity counts only once the database has said that the first has no user.
        let cached = |asserted: &&[PublicIdentity]| {
            let identity = asserted.first()?;
            Some(Sender { profile: self.cached_user_at(identity)?, identity: identity.clone() })
        };
        let mut found: Vec<Option<Sender>> = requests.iter().map(cached).collect();
        for by_other_names in [false, true] {
            let unknown = requests.iter().zip(&found).filter(|(_, found)| found.is_none()).flat_map(|(ids, _)| *ids);
            let unknown = joined(unknown);
            if unknown.is_empty() {
                break;
            }
            let rows = if by_other_names { self.by_other_names(unknown).await? } else { self.by_name(unknown).await? };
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

    async fn by_name(&self, asserted: String) -> sqlx::Result<Vec<Match>> {
        let query = format!(
            "SELECT public_identity, user_id FROM {BOUND} bound
             WHERE public_identity = ANY(string_to_array($1, ' ')) ORDER BY authorised_at"
        );
        let rows: Vec<(String, String)> =
            sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(asserted).fetch_all(&self.pool).await?;
        rows.iter().map(|(identity, user)| Ok((parsed(identity)?, parsed(identity)?, parsed(user)?))).collect()
    }

    /// By another way to write a telephone number or, failing that, by an identity that was registered with it.
    async fn by_other_names(&self, asserted: String) -> sqlx::Result<Vec<Match>> {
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
        let rows: Vec<Candidate> =
            sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(asserted).fetch_all(&self.pool).await?;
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
