//! Where clients have registered, in a lab without a SIP core (RFC 3261 10.3).

use std::collections::HashMap;

use tocsin_database::Pool;
use tocsin_mcptt::PublicIdentity;

/// Beyond this many contacts for one identity, those that would expire first are dropped.
const MAX_CONTACTS: i32 = 16;

/// Applies the changes, and gives every contact of the identity with the seconds that it has left.
pub async fn store(
    pool: &Pool,
    identity: &PublicIdentity,
    contacts: &HashMap<&str, u32>,
) -> sqlx::Result<Vec<(String, i32)>> {
    let (uris, seconds): (Vec<&str>, Vec<i32>) = contacts.iter().map(|(uri, seconds)| (*uri, *seconds as i32)).unzip();
    sqlx::query_as(
        "WITH changed AS (
             SELECT contact, now() + seconds * interval '1 second' AS expires_at FROM unnest($2, $3) given(contact, seconds)),
         kept AS (
             SELECT * FROM (
                 SELECT *, true AS is_new FROM changed
                 UNION ALL
                 SELECT contact, expires_at, false FROM registrations
                 WHERE public_identity = $1 AND contact <> ALL($2) AND '*' <> ALL($2)) everything
             WHERE expires_at > now() ORDER BY is_new DESC, expires_at DESC LIMIT $4),
         removed AS (DELETE FROM registrations WHERE public_identity = $1 AND contact NOT IN (SELECT contact FROM kept)),
         written AS (
             INSERT INTO registrations SELECT $1, contact, expires_at FROM kept WHERE is_new
             ON CONFLICT (public_identity, contact) DO UPDATE SET expires_at = excluded.expires_at)
         SELECT contact, ceil(extract(epoch FROM expires_at - now()))::int FROM kept",
    )
    .bind(identity.as_str())
    .bind(uris)
    .bind(seconds)
    .bind(MAX_CONTACTS)
    .fetch_all(pool)
    .await
}
