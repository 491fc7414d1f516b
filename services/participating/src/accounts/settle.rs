//! Does an account's tasks, one round at a time and under a lease, so that they cannot overtake each other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use tocsin_bus::{AffiliatedImplicitly, NewClient, Wish};
use tocsin_database::within_deadline;
use tocsin_mcptt::{GroupId, McpttId, Uri};
use tocsin_timing::requests::TASK;
use tocsin_timing::requests::TASK_LEASE;
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tracing::Instrument;
use uuid::Uuid;

use super::account::{Account, Facts, Outcome, PendingTask, Subscription};
use super::{aliases, groups, notification, repository};
use crate::service::Participating;

const TASKS_PER_ROUND: usize = 16;
const SWEEP: Duration = Duration::from_millis(200);
const ACCOUNTS_AT_ONCE: usize = 128;
/// How long a response waits for its consequences, so that a client's next request finds them.
const PROMPT: Duration = Duration::from_millis(300);
/// A subscriber who has not answered so many NOTIFYs is gone.
const MAX_NOTIFY_FAILURES: u32 = 6;

enum Task {
    Group(GroupId, Wish, Vec<String>),
    Alias { id: Uri, is_wanted: bool, takes_over: bool },
    Alerts,
    Notify(Box<Subscription>, Option<String>),
}

/// Settles an account now, and waits a moment for that.
pub async fn promptly(service: &Arc<Participating>, user: &McpttId) {
    let (done, waiting) = tokio::sync::oneshot::channel::<()>();
    let (worker, user) = (service.clone(), user.clone());
    service.process.spawn(async move { drop((settle(&worker, &user).await, done)) }.in_current_span());
    let _ = timeout(PROMPT, waiting).await;
}

/// Settles an account once the response has had time to leave, because some clients ignore a NOTIFY before it.
pub fn later(service: &Arc<Participating>, user: &McpttId) {
    let (worker, user) = (service.clone(), user.clone());
    let work = async move {
        sleep(Duration::from_millis(30)).await;
        settle(&worker, &user).await;
    };
    service.process.spawn(work.in_current_span());
}

pub async fn on_affiliated(service: Arc<Participating>, AffiliatedImplicitly(user): AffiliatedImplicitly) {
    let _ = within_deadline(repository::wake(&service.pool, &user)).await;
}

/// Finds deadlines, retries and what a dead replica has left.
pub async fn sweep(service: Arc<Participating>) {
    let room = Arc::new(Semaphore::new(ACCOUNTS_AT_ONCE));
    loop {
        let due = within_deadline(repository::due(&service.pool)).await.unwrap_or_default();
        let pause = if due.len() < ACCOUNTS_AT_ONCE { SWEEP } else { SWEEP / 10 };
        for user in due {
            let (seat, worker, span) =
                (room.clone().acquire_owned().await, service.clone(), tracing::info_span!("settle", %user));
            service.process.spawn(async move { drop((settle(&worker, &user).await, seat)) }.instrument(span));
        }
        sleep(pause).await;
    }
}

async fn settle(service: &Participating, user: &McpttId) {
    let rounds = async {
        let mut results = Vec::new();
        loop {
            let step = repository::update(service, user, |account, facts| {
                conclude(account, facts, &results);
                (claim(account, facts), facts.clone())
            });
            let (tasks, facts) = within_deadline(step).await?;
            if tasks.is_empty() {
                return anyhow::Ok(());
            }
            let attempts: Vec<_> =
                tasks.iter().map(|(_, task)| timeout(TASK, perform(service, &facts, task))).collect();
            let outcomes =
                join_all(attempts).await.into_iter().map(|it| it.ok().and_then(Result::ok).unwrap_or(Outcome::Failed));
            results =
                tasks.into_iter().zip(outcomes).map(|((id, task), outcome)| (id, task, outcome, facts.now)).collect();
        }
    };
    if let Err(error) = rounds.await {
        tracing::warn!(%error, %user, "cannot settle a user's affiliations and subscriptions; trying again");
    }
}

/// The tasks that are due, each with its ID. The lease is taken if there are any.
fn claim(account: &mut Account, facts: &Facts) -> Vec<(Uuid, Task)> {
    if account.leased_until > facts.now {
        return Vec::new();
    }
    let is_due = |task: &PendingTask| task.not_before <= facts.now;
    let mut tasks: Vec<_> =
        account.owed_alerts.iter().filter(|task| is_due(task)).map(|task| (task.id, Task::Alerts)).collect();
    for (group, task) in account.unsettled_groups.iter().filter(|(_, task)| is_due(task)).take(TASKS_PER_ROUND) {
        let clients =
            account.clients.iter().filter(|(_, client)| client.wanted().contains(group)).map(|(id, _)| id.clone());
        tasks.push((task.id, Task::Group(group.clone(), account.wish(facts, group), clients.collect())));
    }
    for (id, task) in account.unsettled_aliases.iter().filter(|(_, task)| is_due(task)).take(TASKS_PER_ROUND) {
        let (is_wanted, takes_over) = (account.wants_alias(id), account.to_take_over.contains(id));
        tasks.push((task.id, Task::Alias { id: id.clone(), is_wanted, takes_over }));
    }
    // Our own services answer within moments, so subscribers hear the outcome and not the step before it.
    let is_own =
        |(_, task): &(Uuid, Task)| !matches!(task, Task::Group(group, ..) if group.domain() != facts.user.domain());
    if tasks.iter().any(is_own) {
        tasks.retain(is_own);
    } else {
        for index in 0..account.subscriptions.len() {
            if notification::notify_at(account, facts, &account.subscriptions[index]) <= facts.now {
                account.subscriptions[index].sequence += 1;
                let it = account.subscriptions[index].clone();
                let state = notification::state(account, facts, &it);
                tasks.push((it.task.id, Task::Notify(it.into(), state)));
            }
        }
    }
    if !tasks.is_empty() {
        account.leased_until = facts.now + TASK_LEASE.as_micros() as i64;
    }
    tasks
}

async fn perform(service: &Participating, facts: &Facts, task: &Task) -> Result<Outcome> {
    let (directory, user) = (service.directory.view().await?, &facts.user);
    Ok(match task {
        Task::Group(group, wish, clients) => groups::change(service, &directory, facts, group, *wish, clients).await?,
        Task::Alias { id, is_wanted, takes_over } => {
            aliases::change(service, &directory, user, id, *is_wanted, *takes_over).await?
        }
        Task::Alerts if service.bus.request(&NewClient(user.clone()), WAIT_FOR_SERVICE).await? => Outcome::Done,
        Task::Alerts => Outcome::Failed,
        Task::Notify(it, state) => {
            if let Some(by) = &it.by
                && (directory.suspended.has(by)
                    || directory.bound_user(it.subscriber.as_slice()).await?.is_none_or(|user| user.id != *by))
            {
                return Ok(Outcome::Refused);
            }
            let request = notification::request(service, &directory, facts, it, state.as_deref()).await?;
            match service.bus.request(&request, WAIT_FOR_SERVICE).await?.status {
                200..300 => Outcome::Done,
                408 | 500 | 503 | 504 => Outcome::Failed,
                _ => Outcome::Refused,
            }
        }
    })
}

/// Gives whether the task is over. A later one for the same thing stays.
fn finish<K: Ord>(tasks: &mut BTreeMap<K, PendingTask>, key: &K, id: Uuid, outcome: Outcome, now: i64) -> bool {
    match tasks.get_mut(key).filter(|task| task.id == id) {
        Some(task) if outcome == Outcome::Failed => task.postpone(now),
        Some(_) => return tasks.remove(key).is_some(),
        None => {}
    }
    false
}

/// Each result comes with the instant at which it was claimed.
fn conclude(account: &mut Account, facts: &Facts, results: &[(Uuid, Task, Outcome, i64)]) {
    for (id, task, outcome, claimed_at) in results {
        if account.leased_until == claimed_at + TASK_LEASE.as_micros() as i64 {
            account.leased_until = 0;
        }
        match task {
            Task::Group(group, ..) => {
                if finish(&mut account.unsettled_groups, group, *id, *outcome, facts.now)
                    && *outcome == Outcome::Refused
                {
                    for client in account.clients.values_mut() {
                        client
                            .groups
                            .iter_mut()
                            .chain([&mut client.implied])
                            .for_each(|groups| _ = groups.remove(group));
                    }
                }
            }
            Task::Alias { id: alias, .. } => {
                if finish(&mut account.unsettled_aliases, alias, *id, *outcome, facts.now) {
                    account.to_take_over.remove(alias);
                    account.contested.extend((*outcome == Outcome::Contested).then(|| alias.clone()));
                }
            }
            Task::Alerts => match account.owed_alerts.as_mut().filter(|task| task.id == *id) {
                Some(task) if *outcome == Outcome::Failed => task.postpone(facts.now),
                Some(_) => account.owed_alerts = None,
                None => {}
            },
            Task::Notify(sent, state) => account.subscriptions.retain_mut(|it| match outcome {
                _ if it.task.id != *id => true,
                Outcome::Done => {
                    (it.told, it.task) = (state.clone(), PendingTask::new());
                    state.is_some() && sent.expires_at > *claimed_at
                }
                Outcome::Failed => {
                    it.told = None;
                    it.task.postpone(facts.now);
                    it.task.failures < MAX_NOTIFY_FAILURES
                }
                _ => false,
            }),
        }
    }
}
