//! When the directory changes, wakes the accounts whose subscribers may have news of a document.

use std::sync::Arc;
use std::time::Duration;

use tocsin_database::within_deadline;

use crate::service::Participating;

/// The topic of whatever is made from the service's settings or from the functional aliases.
pub const SERVICE_TOPIC: &str = "service";

/// One replica does this for each version. Gives the version that has been dealt with, unless another is at work.
///
/// The fingerprints are kept also while nobody subscribes. Without them, the first change would wake every subscriber.
const WAKE: &str = "
    WITH followed AS (SELECT version, fingerprints FROM followed_directory FOR UPDATE SKIP LOCKED),
    old AS (SELECT followed.* FROM followed, directory WHERE followed.version <> directory.version OR fingerprints = '{}'),
    new AS (
        SELECT coalesce(jsonb_object_agg(topic, print), '{}') AS prints FROM (
            -- A group keeps its version when a member leaves the directory.
            SELECT id AS topic, version || ' ' || (SELECT count(*) FROM group_members WHERE group_id = id) AS print FROM groups
            UNION ALL
            SELECT $1, md5(service::text || (SELECT coalesce(string_agg(entry::text, '' ORDER BY id), '') FROM aliases)) FROM directory) every
        WHERE EXISTS (TABLE old)),
    changed AS (
        SELECT key AS topic FROM (SELECT key, value FROM old, jsonb_each(fingerprints)) was
        FULL JOIN (SELECT key, value FROM new, jsonb_each(prints)) becomes USING (key) WHERE was.value IS DISTINCT FROM becomes.value),
    concerned AS (
        SELECT id FROM users WHERE version > (SELECT version FROM old)
        UNION SELECT id FROM removed_users WHERE version > (SELECT version FROM old)
        UNION SELECT user_id FROM group_members WHERE group_id = ANY(ARRAY(TABLE changed))
        UNION SELECT user_id FROM changed JOIN accounts ON topics @> ARRAY[topic]),
    woken AS (
        UPDATE accounts SET due_at = now(), version = version + 1
        WHERE EXISTS (SELECT FROM accounts WHERE topics IS NOT NULL) AND topics IS NOT NULL AND user_id = ANY(ARRAY(TABLE concerned))),
    noted AS (UPDATE followed_directory SET (version, fingerprints) = (directory.version, prints) FROM directory, new, old)
    SELECT directory.version FROM directory, followed";

pub async fn run(service: Arc<Participating>) {
    let mut versions = service.directory.versions();
    versions.mark_changed();
    while let Ok(()) = versions.changed().await {
        let wake = || sqlx::query_scalar::<_, i64>(WAKE).bind(SERVICE_TOPIC).fetch_optional(&service.pool);
        while !matches!(within_deadline(wake()).await, Ok(Some(_))) {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
}
