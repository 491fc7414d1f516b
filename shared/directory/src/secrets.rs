//! Brings the stored secrets under the present sealing key.

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::types::Json;
use sqlx::{PgConnection, PgExecutor};
use tocsin_mcptt::protection::{Key, sealing};

/// Rows in one statement, so that nobody waits long for their locks.
const AT_ONCE: usize = 500;

#[derive(Serialize, Deserialize)]
struct WebhookSecret(#[serde(with = "sealing::text")] String);

/// A column with secrets.
struct Place {
    /// Gives each row's name and its value.
    read: &'static str,
    /// Takes names, old values and new ones. A row that has changed since is left as it is.
    write: &'static str,
    resealed: fn(&Value) -> serde_json::Result<Value>,
}

fn resealed<T: Serialize + DeserializeOwned>(value: &Value) -> serde_json::Result<Value> {
    serde_json::to_value(T::deserialize(value)?)
}

const PLACES: [Place; 4] = [
    Place {
        read: "SELECT id, profile->'keys' FROM users WHERE profile->'keys' <> 'null'",
        write: "UPDATE users SET profile = jsonb_set(profile, '{keys}', new)
                FROM unnest($1::text[], $2::jsonb[], $3::jsonb[]) it(named, old, new) WHERE id = named AND profile->'keys' = old",
        resealed: resealed::<Vec<Key>>,
    },
    Place {
        read: "SELECT domain, entry->'keys' FROM partners WHERE entry->'keys' <> 'null'",
        write: "UPDATE partners SET entry = jsonb_set(entry, '{keys}', new)
                FROM unnest($1::text[], $2::jsonb[], $3::jsonb[]) it(named, old, new) WHERE domain = named AND entry->'keys' = old",
        resealed: resealed::<Vec<Key>>,
    },
    Place {
        read: "SELECT id, entry->'secret' FROM webhooks",
        write: "UPDATE webhooks SET entry = jsonb_set(entry, '{secret}', new)
                FROM unnest($1::text[], $2::jsonb[], $3::jsonb[]) it(named, old, new) WHERE id = named AND entry->'secret' = old",
        resealed: resealed::<WebhookSecret>,
    },
    Place {
        read: "SELECT user_id, uploaded_key FROM participating_bindings WHERE uploaded_key IS NOT NULL",
        write: "UPDATE participating_bindings SET uploaded_key = new
                FROM unnest($1::text[], $2::jsonb[], $3::jsonb[]) it(named, old, new) WHERE user_id = named AND uploaded_key = old",
        resealed: resealed::<Key>,
    },
];

/// Fails if this process lacks the key that the secrets are sealed under. Gives that key's ID.
pub(crate) async fn check(database: impl PgExecutor<'_>) -> Result<Option<String>> {
    let id: Option<String> = sqlx::query_scalar("SELECT key_id FROM sealing").fetch_one(database).await?;
    id.iter().try_for_each(|id| sealing::installed().require(id)).map_err(|cause| anyhow!(cause))?;
    Ok(id)
}

/// The same before secrets are written. If they will be the first sealed ones, their key is noted.
pub(crate) async fn check_for_writing(connection: &mut PgConnection) -> Result<()> {
    if let (None, Some(id)) = (check(&mut *connection).await?, sealing::installed().current()) {
        sqlx::query("UPDATE sealing SET key_id = $1").bind(id).execute(connection).await?;
    }
    Ok(())
}

/// Seals every secret under the process's first key, or unseals it if that is `none`. Gives how many rows have changed.
///
/// It can be repeated, and the services go on meanwhile.
pub async fn reseal(connection: &mut PgConnection) -> Result<u64> {
    let (before, after) = (check(&mut *connection).await?, sealing::installed().current());
    let note = |id: Option<String>| sqlx::query("UPDATE sealing SET key_id = $1").bind(id);
    // Should this be cut short, the database must not pass for one without sealed secrets.
    note(after.map(String::from).or(before)).execute(&mut *connection).await?;
    let mut count = 0;
    for Place { read, write, resealed } in PLACES {
        let mut changes = Vec::new();
        for (name, Json(old)) in sqlx::query_as::<_, (String, Json<Value>)>(read).fetch_all(&mut *connection).await? {
            let new = resealed(&old)
                .map_err(|error| anyhow!("{error}"))
                .with_context(|| format!("cannot read a secret of {name}"))?;
            changes.extend((new != old).then_some((name, old, new)));
        }
        for some in changes.chunks(AT_ONCE) {
            let (names, (old, new)): (Vec<_>, (Vec<_>, Vec<_>)) =
                some.iter().map(|it| (&it.0[..], (Json(&it.1), Json(&it.2)))).unzip();
            count +=
                sqlx::query(write).bind(names).bind(old).bind(new).execute(&mut *connection).await?.rows_affected();
        }
    }
    note(after.map(String::from)).execute(connection).await?;
    Ok(count)
}
