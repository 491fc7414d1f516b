//! Checks that need the whole directory.

use anyhow::Result;
use sqlx::PgConnection;

use crate::DirectoryFile;

/// Entries per statement.
const CHUNK: usize = 100_000;

/// Checks a file's entries against the whole directory as it would be. Of its users, only those at these indices have changed.
pub async fn find_conflict(
    connection: &mut PgConnection,
    file: &DirectoryFile,
    changed_users: &[usize],
) -> Result<Option<String>> {
    let users: Vec<&str> = changed_users.iter().map(|index| file.users.id(*index)).collect();
    let groups: Vec<&str> = file.groups.iter().map(|group| group.document.id.as_str()).collect();
    let partners: Vec<&str> = file.partners.iter().map(|partner| partner.domain.as_str()).collect();
    let aliases: Vec<&str> = file.aliases.iter().map(|alias| alias.id.as_str()).collect();
    // Each query gives the index of the first entry at fault, and the cause.
    let checks = [
        (
            "users",
            &users,
            "SELECT n - 1, format('public_identity: %s also belongs to %s', public_identity, other.id)
             FROM unnest($1) WITH ORDINALITY entry(id, n) JOIN users USING (id) JOIN users other USING (public_identity)
             WHERE other.id <> entry.id",
        ),
        (
            "users",
            &users,
            "SELECT n - 1, 'a group has the same id'
             FROM unnest($1) WITH ORDINALITY entry(id, n) JOIN groups USING (id)
             UNION ALL SELECT n - 1, 'an alias has the same id'
             FROM unnest($1) WITH ORDINALITY given(id, n) JOIN aliases USING (id)",
        ),
        (
            "users",
            &users,
            "SELECT n - 1, format('keys: %s also has a key with the id %s', other.user_id, id)
             FROM unnest($1) WITH ORDINALITY entry(user_id, n) JOIN user_keys USING (user_id) JOIN user_keys other USING (id)
             WHERE other.user_id <> entry.user_id",
        ),
        (
            "aliases",
            &aliases,
            "SELECT n - 1, 'a user or a group has the same id'
             FROM unnest($1) WITH ORDINALITY given(id, n) JOIN (SELECT id FROM users UNION ALL SELECT id FROM groups) other USING (id)",
        ),
        (
            "groups",
            &groups,
            "SELECT n - 1, 'a user has the same id'
             FROM unnest($1) WITH ORDINALITY entry(id, n) JOIN users USING (id)
             UNION ALL SELECT n - 1, 'an alias has the same id'
             FROM unnest($1) WITH ORDINALITY given(id, n) JOIN aliases USING (id)",
        ),
        (
            "partners",
            &partners,
            "SELECT n - 1, 'that is this system''s own domain'
             FROM unnest($1) WITH ORDINALITY given(domain, n) JOIN directory ON service->>'domain' = domain",
        ),
        (
            "partners",
            &partners,
            "SELECT n - 1, format('it shares a service identity with %s', other.domain)
             FROM unnest($1) WITH ORDINALITY given(domain, n) JOIN partners USING (domain) JOIN partners other
               ON other.domain <> given.domain
              AND ARRAY[other.entry->>'participating', other.entry->>'controlling', other.entry->>'iwf']
                  && ARRAY[partners.entry->>'participating', partners.entry->>'controlling', partners.entry->>'iwf']",
        ),
    ];
    for (section, ids, query) in checks {
        for (chunk, some) in ids.chunks(CHUNK).enumerate() {
            let query = format!("WITH faults AS MATERIALIZED ({query}) SELECT * FROM faults ORDER BY 1 LIMIT 1");
            let query = sqlx::query_as::<_, (i64, String)>(sqlx::AssertSqlSafe(query)).bind(some);
            if let Some((index, cause)) = query.fetch_optional(&mut *connection).await? {
                let index = chunk * CHUNK + index as usize;
                let place =
                    file.place(section, if section == "users" { changed_users[index] } else { index }, ids[index]);
                return Ok(Some(format!("{place}: {cause}")));
            }
        }
    }
    Ok(None)
}
