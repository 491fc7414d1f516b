//! Subscriptions to the roster of a call (TS 24.379 10.1.3, 6.3.3.4).

use std::sync::Arc;

use anyhow::Result;
use sqlx::types::Json;
use tocsin_bus::{MayFollowRoster, Part, RosterChanged, SipRequest, SipResponse};
use tocsin_database::within_deadline;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::conference::{self, Roster};
use tocsin_mcptt::{Info, Warning};
use tocsin_timing::requests::WAIT_FOR_SERVICE;

use super::account::{Account, Facts, SECOND, Subscription};
use super::subscription;
use crate::service::Participating;

/// The news of a change can be lost, so a roster is also read this often.
pub const READ_EVERY: i64 = 30 * SECOND;

pub async fn subscribe(
    service: &Arc<Participating>,
    directory: &View,
    request: &SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let Some(sender) = sender else { return Ok(Warning::UserUnknown.into()) };
    let Some(session) = request.session() else { return Ok(Warning::NoSuchCall.into()) };
    let verdict = service.bus.request(&MayFollowRoster { session, user: sender.id.clone() }, WAIT_FOR_SERVICE).await?;
    if !verdict.is_success() {
        return Ok(verdict);
    }
    subscription::follow(service, &sender.id, request, vec![session.to_string()], &directory.own()?.controlling).await
}

/// Adds the rosters that an account follows, as far as those calls go on.
pub async fn load(service: &Participating, account: &Account, facts: &mut Facts) -> sqlx::Result<()> {
    let sessions = Vec::from_iter(account.followed(conference::EVENT).into_iter().cloned());
    if sessions.is_empty() {
        return Ok(());
    }
    let query = "
        SELECT coalesce(jsonb_object_agg(session, jsonb_build_object('group', group_id, 'users', users)), '{}')
        FROM controlling_calls call, LATERAL (
            SELECT array_agg(DISTINCT user_id) AS users FROM controlling_joined_legs WHERE group_id = call.group_id) joined
        WHERE session = ANY($1::text[]::uuid[]) AND users IS NOT NULL";
    let Json(rosters) = sqlx::query_scalar(query).bind(&sessions).fetch_one(&service.pool).await?;
    facts.rosters = rosters;
    facts.topics.extend(sessions);
    Ok(())
}

pub async fn on_changed(service: Arc<Participating>, RosterChanged(session): RosterChanged) {
    let query = "UPDATE accounts SET due_at = now(), version = version + 1 WHERE topics @> ARRAY[$1]";
    let _ = within_deadline(sqlx::query(query).bind(session.to_string()).execute(&service.pool)).await;
}

/// Nothing once the user has left. They may subscribe a moment before their answer is stored.
pub fn of<'a>(facts: &'a Facts, subscription: &Subscription) -> Option<&'a Roster> {
    let was_in = subscription.told.as_ref().is_some_and(|told| told.split(' ').any(|user| user == facts.user.as_str()));
    facts.rosters.get(subscription.resources.first()?).filter(|roster| !was_in || roster.users.contains(&facts.user))
}

pub fn parts(facts: &Facts, subscription: &Subscription, roster: &Roster) -> [Part; 2] {
    let info = Info::new().request_uri(&facts.user).calling_group_id(&roster.group);
    [Part::from(&info), Part::new(conference::CONTENT_TYPE, roster.to_xml(subscription.sequence))]
}
