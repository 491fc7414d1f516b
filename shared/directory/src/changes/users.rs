//! Writes the users who differ. The others are not touched, so that no service reads them again.

use std::collections::HashMap;

use anyhow::Result;
use serde_json::Value;
use sqlx::PgConnection;
use sqlx::types::Json;

use super::references::Resolved;
use super::report::{Difference, Differences};
use super::{CHUNK, Imported};
use crate::files::some_of;

/// A profile has these even where its file does not give them.
const KEYS_WITH_DEFAULTS: [&str; 2] = ["allow", "home"];

/// With `$3`, a known user keeps their other keys. With `$5`, it gives the profiles of those who are not new.
const WRITE: &str = "
    WITH entry AS (
        SELECT number, users.profile AS old, coalesce((users.profile - $3::text[]) || (given - $4::text[]), given) AS profile
        FROM jsonb_array_elements(jsonb_strip_nulls($1::jsonb)) WITH ORDINALITY list(given, number)
        LEFT JOIN users ON users.id = given->>'id' OFFSET 0),
    changed AS MATERIALIZED (SELECT * FROM entry WHERE old IS DISTINCT FROM profile),
    written AS (
        INSERT INTO users (id, public_identity, profile, version)
        SELECT profile->>'id', profile->>'public_identity', profile, $2 FROM changed
        ON CONFLICT (id) DO UPDATE
        SET public_identity = excluded.public_identity, profile = excluded.profile, version = excluded.version
        RETURNING id, profile->'keys' AS keys),
    listed AS (SELECT DISTINCT key->>'id' AS id, written.id AS user_id FROM written, jsonb_array_elements(keys) key),
    withdrawn AS (
        DELETE FROM user_keys USING written WHERE user_id = written.id AND (user_keys.id, user_id) NOT IN (TABLE listed)),
    indexed AS (INSERT INTO user_keys TABLE listed ON CONFLICT DO NOTHING)
    SELECT number - 1, old IS NULL, CASE WHEN $5 AND old IS NOT NULL THEN jsonb_build_array(old, profile) END
    FROM changed ORDER BY number";

type Written = (i64, bool, Option<Json<[Value; 2]>>);

/// Gives the indices of each file's users who are new or have changed.
pub async fn write(
    connection: &mut PgConnection,
    files: &[Resolved<'_>],
    version: i64,
    imported: &mut Imported,
    differences: &mut Differences,
    progress: impl Fn(usize, usize),
) -> Result<Vec<Vec<usize>>> {
    let count = |file: &Resolved| if file.is_grid { 0 } else { file.users.len() };
    // A later file may undo what an earlier one has done, so this has each user's first profile and their last.
    let (all, mut profiles) = (files.iter().map(count).sum(), HashMap::<&str, [Value; 2]>::new());
    let mut changed = vec![Vec::new(); files.len()];
    for (file, changed) in files.iter().zip(&mut changed) {
        let not_given = Vec::from_iter(
            KEYS_WITH_DEFAULTS.into_iter().filter(|key| file.keys.as_ref().is_some_and(|keys| !keys.contains(key))),
        );
        for start in (0..count(file)).step_by(CHUNK) {
            progress(imported.users, all);
            let range = start..count(file).min(start + CHUNK);
            imported.users += range.len();
            let query =
                sqlx::query_as(WRITE).bind(file.users.json(range)).bind(version).bind(&file.keys).bind(&not_given);
            let written: Vec<Written> = query.bind(differences.are_wanted()).fetch_all(&mut *connection).await?;
            for (index, is_new, pair) in written {
                *(if is_new { &mut imported.new_users } else { &mut imported.changed_users }) += 1;
                changed.push(start + index as usize);
                if differences.are_wanted() {
                    let Json([old, new]) = pair.unwrap_or_default();
                    profiles.entry(file.users.id(start + index as usize)).or_insert([old, Value::Null])[1] = new;
                }
            }
        }
    }
    progress(imported.users, all);
    differences.extend(profiles.iter().filter_map(|(id, [old, new])| Difference::between("user", id, old, new)));
    Ok(changed)
}

/// Notes on the IDs of this version that SIP tells apart from others, but people do not.
pub async fn doubtful_ids(connection: &mut PgConnection, version: i64) -> sqlx::Result<Vec<String>> {
    let mut notes = Vec::new();
    for (doubt, query) in [
        (
            "these IDs differ only in letter case, and are different users",
            "SELECT min(id) || ' and ' || max(id) FROM users GROUP BY lower(id) HAVING count(*) > 1 AND max(version) = $1",
        ),
        (
            "these IDs have characters beyond ASCII, which may look like others",
            "SELECT id FROM users WHERE version = $1 AND id ~ '%[C-F]'",
        ),
    ] {
        let found: Vec<String> = sqlx::query_scalar(query).bind(version).fetch_all(&mut *connection).await?;
        notes.extend((!found.is_empty()).then(|| format!("{doubt}: {}", some_of(found))));
    }
    Ok(notes)
}
