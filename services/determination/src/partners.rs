//! Determination for a partner's adhoc group (TS 24.379 12.1A.2.4, 12.1A.2.5).
//!
//! The row says who matches and whom the partner knows of. One message at a time closes the gap, so neither a
//! crash nor a lost message leaves the partner with a wrong list.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tocsin_bus::{
    CriteriaChanged, Determine, DetermineAsIwf, Recipient, SendMessage, SipResponse, StopDetermining, Template,
};
use tocsin_database::{joined, split, within_deadline};
use tocsin_mcptt::{Exchange, GroupId, Info, McpttId, ResourceList, Warning};
use tracing::Instrument;

use crate::Determination;

const MAX_PER_PARTNER: i64 = 2000;
/// A longer list goes in several messages.
const LIST_BYTES: usize = 200 * 1024;
const BYTES_PER_ENTRY: usize = r#"<entry uri=""/>"#.len();
/// What an encrypted URI has beside its base64: a key's ID, a nonce, a tag and a prefix.
const BYTES_FOR_ENCRYPTION: usize = 128;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);

fn or_try_again(outcome: Result<SipResponse>) -> SipResponse {
    outcome.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot store a partner's request, so it is told to try again");
        SipResponse::try_again()
    })
}

pub async fn determine(service: Arc<Determination>, question: Determine) -> SipResponse {
    take(service, question, false).await
}

pub async fn determine_as_iwf(service: Arc<Determination>, DetermineAsIwf(question): DetermineAsIwf) -> SipResponse {
    take(service, question, true).await
}

/// 12.1A.2.4 steps 1 to 6.
async fn take(
    service: Arc<Determination>,
    Determine { key, partner, group, criteria }: Determine,
    as_iwf: bool,
) -> SipResponse {
    let storing = async {
        // Steps 2 and 3. We do not know where a partner's originator is.
        let read = service.directory.view().await?.criteria(&criteria).await?;
        let read = read.and_then(|read| read.anchored_at(None).ok_or("near: needs a position; send a circle:".into()));
        if let Err(cause) = read {
            tracing::warn!(partner, %group, cause, "a partner's criteria cannot be evaluated");
            // Its earlier criteria no longer hold either.
            forget(&service, &partner, &group, None).await?;
            return Ok(SipResponse::from(Warning::CannotDetermineParticipants).because(cause));
        }
        // Step 6, which comes first so that the 200 of step 4 means stored. The first epoch is one that no earlier
        // row of the group has had.
        let has_room: bool = sqlx::query_scalar(
            "WITH room AS (SELECT count(*) < $5 AS has_room FROM determinations WHERE partner = $2 AND group_id <> $1),
             stored AS (
                 INSERT INTO determinations AS old (group_id, partner, criteria, request, as_iwf, epoch)
                 SELECT $1, $2, $3, $4, $6, nextval('determination_revisions') % 1000000000 + 1 FROM room WHERE has_room
                 ON CONFLICT (group_id) DO UPDATE SET criteria = $3, request = $4, as_iwf = $6, epoch = old.epoch + 1, revision = 0
                 WHERE old.partner = $2 AND old.request <> $4)
             SELECT has_room FROM room",
        )
        .bind(group.as_str())
        .bind(&partner)
        .bind(&criteria)
        .bind(key)
        .bind(MAX_PER_PARTNER).bind(as_iwf)
        .fetch_one(&service.pool)
        .await?;
        anyhow::ensure!(has_room, "{partner} has {MAX_PER_PARTNER} determinations that it has not stopped");
        let _ = service.bus.publish(&CriteriaChanged(group.clone())).await;
        Ok(SipResponse::new(200))
    };
    or_try_again(within_deadline(storing).await)
}

/// 12.1A.2.5. A determination that is already gone counts as stopped.
pub async fn stop(service: Arc<Determination>, StopDetermining { partner, group }: StopDetermining) -> SipResponse {
    or_try_again(forget(&service, &partner, &group, None).await.map(|()| SipResponse::new(200)))
}

/// With an epoch, only if the partner has not asked again since.
async fn forget(service: &Determination, partner: &str, group: &GroupId, epoch: Option<i32>) -> Result<()> {
    let query =
        sqlx::query("DELETE FROM determinations WHERE group_id = $1 AND partner = $2 AND coalesce(epoch = $3, true)");
    within_deadline(query.bind(group.as_str()).bind(partner).bind(epoch).execute(&service.pool)).await?;
    let _ = service.bus.publish(&CriteriaChanged(group.clone())).await;
    Ok(())
}

/// Sees that the partner learns of the stored matches, in a task that delays nothing else.
pub fn report(service: &Arc<Determination>, group: GroupId) {
    if service.reporting.lock().insert(group.clone(), true).is_some() {
        return;
    }
    let (service, span) = (service.clone(), tracing::info_span!("report", %group));
    service.process.clone().spawn_loop(
        async move {
            let mut backoff = FIRST_BACKOFF;
            loop {
                service.reporting.lock().insert(group.clone(), false);
                match send_next(&service, &group).await {
                    Ok(true) => backoff = FIRST_BACKOFF,
                    Ok(false) => {
                        let mut reporting = service.reporting.lock();
                        if reporting.get(&group) == Some(&false) {
                            reporting.remove(&group);
                            return;
                        }
                    }
                    Err(error) => {
                        if backoff == FIRST_BACKOFF {
                            tracing::warn!(%error, "cannot tell a partner who matches; trying again until it answers");
                        }
                        tokio::time::sleep(backoff).await;
                        backoff = (2 * backoff).min(LONGEST_BACKOFF);
                    }
                }
            }
        }
        .instrument(span),
    );
}

#[derive(sqlx::FromRow)]
struct Row {
    partner: String,
    criteria: String,
    as_iwf: bool,
    epoch: i32,
    answered: i32,
    members: String,
    reported: String,
    unsure: String,
}

/// Sends one message, or gives `false` if none is needed.
async fn send_next(service: &Determination, group: &GroupId) -> Result<bool> {
    let query = sqlx::query_as(
        "SELECT partner, criteria, as_iwf, epoch, answered, array_to_string(members, ' ') AS members,
                array_to_string(reported, ' ') AS reported, array_to_string(unsure, ' ') AS unsure
         FROM determinations WHERE group_id = $1 AND owner = $2 AND revision > 0",
    );
    let row: Option<Row> =
        within_deadline(query.bind(group.as_str()).bind(service.replica).fetch_optional(&service.pool)).await?;
    let Some(row) = row else { return Ok(false) };
    let directory = within_deadline(service.directory.view()).await?;
    let set = |text: &str| split(text).map(BTreeSet::<McpttId>::from_iter);
    let (mut members, mut reported, mut unsure) = (set(&row.members)?, set(&row.reported)?, set(&row.unsure)?);
    // We answer for our own users only, and the interworking function for its own.
    let radio = within_deadline(directory.radio_users()).await?;
    members.retain(|user| radio.contains(user) || (!row.as_iwf && directory.partner_of(user).is_none()));
    let Some((exchange, users)) = next_message(row.answered == row.epoch, &members, &reported, &unsure) else {
        return Ok(false);
    };
    let partner = directory.partner(&row.partner).context("the partner is no longer in the directory")?;
    let users = as_many_as_fit(users, partner.keys.is_some());

    // Step 7.
    let mut info = Info::new().request_uri(group).criteria(&row.criteria);
    info.partial_list = (exchange == Exchange::Answer && users != members).then_some(true);
    info = if exchange == Exchange::Answer { info.resp_type(exchange) } else { info.req_type(exchange) };
    let own = if row.as_iwf { &directory.own()?.iwf } else { &directory.own()?.participating };
    let template = Template::new(own, vec![(&info).into(), (&ResourceList::of(&users)).into()]);
    let message = SendMessage::new(
        template,
        Recipient::function(&partner.controlling, partner.next_hop.as_deref())
            .protected(directory.partner_protection(partner, own)),
    );

    // Until the 200, the partner may or may not have acted on the message.
    unsure.extend(users.iter().cloned());
    if !record(service, group, row.answered, &reported, &unsure).await? {
        return Ok(false);
    }
    // Step 8.
    let response = message.send(&service.bus).await?;
    if response.status == 403 && response.warning.as_ref().is_some_and(|text| text.starts_with("195")) {
        tracing::info!(partner = row.partner, "a partner no longer knows its adhoc group, so determination stops");
        return forget(service, &row.partner, group, Some(row.epoch)).await.map(|()| false);
    }
    if !response.is_success() {
        bail!("{} answered {}", row.partner, response.status);
    }
    match exchange {
        // After a partial list, another vendor's server has dropped the rest, and Tocsin has kept them.
        Exchange::Answer if users != members => (reported, unsure) = (users.clone(), &reported | &unsure),
        Exchange::Answer => (reported, unsure) = (users.clone(), BTreeSet::new()),
        Exchange::Add => reported.extend(users.iter().cloned()),
        _ => reported = &reported - &users,
    }
    let answered = if exchange == Exchange::Answer { row.epoch } else { row.answered };
    record(service, group, answered, &reported, &(&unsure - &users)).await
}

/// The whole list first, and after that additions before removals.
fn next_message(
    is_answered: bool,
    members: &BTreeSet<McpttId>,
    reported: &BTreeSet<McpttId>,
    unsure: &BTreeSet<McpttId>,
) -> Option<(Exchange, BTreeSet<McpttId>)> {
    let (to_add, to_remove) = (members - &(reported - unsure), &(reported | unsure) - members);
    match (is_answered, to_add.is_empty(), to_remove.is_empty()) {
        (false, ..) => Some((Exchange::Answer, members.clone())),
        (_, false, _) => Some((Exchange::Add, to_add)),
        (.., false) => Some((Exchange::Remove, to_remove)),
        _ => None,
    }
}

fn as_many_as_fit(users: BTreeSet<McpttId>, is_encrypted: bool) -> BTreeSet<McpttId> {
    let mut bytes = 0;
    let fits = |user: &McpttId| {
        let length = user.as_str().len();
        bytes += BYTES_PER_ENTRY + length + if is_encrypted { length / 3 + BYTES_FOR_ENCRYPTION } else { 0 };
        bytes <= LIST_BYTES
    };
    users.into_iter().take_while(fits).collect()
}

/// Gives `false` if the determination has stopped, or has another owner.
async fn record(
    service: &Determination,
    group: &GroupId,
    answered: i32,
    reported: &BTreeSet<McpttId>,
    unsure: &BTreeSet<McpttId>,
) -> Result<bool> {
    let query = sqlx::query(
        "UPDATE determinations SET answered = $3, reported = string_to_array($4, ' '), unsure = string_to_array($5, ' ')
         WHERE group_id = $1 AND owner = $2",
    );
    let query =
        query.bind(group.as_str()).bind(service.replica).bind(answered).bind(joined(reported)).bind(joined(unsure));
    Ok(within_deadline(query.execute(&service.pool)).await?.rows_affected() > 0)
}

#[cfg(test)]
mod tests {
    use tocsin_bus::Part;
    use tocsin_mcptt::protection::{Derivation, Key, Protection};

    use super::*;

    #[test]
    fn a_list_still_fits_once_its_uris_are_encrypted() {
        let users = (0..9000).map(|number| format!("sip:driver-{number}@rail.example.org").parse().unwrap());
        let list = Part::from(&ResourceList::of(&as_many_as_fit(users.collect(), true)));
        let sending = Key::new([1; 4], [2; 16].into(), None).cipher(Derivation::Ts33180, "sip:us@example.org");
        let protection = Protection { sending: sending.without_signing(), receiving: Vec::new() };
        let sent = protection.protect(vec![(list.content_type, list.content)]);
        assert!((LIST_BYTES / 2..=LIST_BYTES).contains(&sent[0].1.len()), "{}", sent[0].1.len());
    }
}
