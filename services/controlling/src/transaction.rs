//! The shell around every procedure: load the facts, decide, commit, send.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::BoxFuture;
use tocsin_bus::{Affiliated, AffiliatedImplicitly, CriteriaChanged};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_store::directory::View;
use tokio::runtime::{Handle, RuntimeFlavor};
use tracing::Instrument;

use crate::Controlling;
use crate::calls::dispatch::{self, Dispatch};
use crate::decision::{Decision, Refusal};
use crate::delivery::messages;
use crate::delivery::sender::Room;
use crate::delivery::store::{Inserted, NewRow};
use crate::group::{Adhoc, Group};
use crate::procedures::{adhoc_members, late_entry};
use crate::repository::{self, Commit, Loaded, Scope, Stamp};

/// How long a decision may take that no request waits for. One about a million members takes seconds.
pub const LARGE_DECISION_WITHIN: Duration = Duration::from_secs(30);

type Procedure<'a> = &'a (dyn Fn(&Group) -> Result<Decision, Refusal> + Sync);

/// If work is on very many members, lets this thread's other tasks go on elsewhere meanwhile.
pub fn off_the_runtime<T>(is_large: bool, work: impl FnOnce() -> T) -> T {
    match is_large && Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread {
        true => tokio::task::block_in_place(work),
        false => work(),
    }
}

impl Controlling {
    /// Runs a procedure, again if another replica commits first. `Ok(Ok(()))` means that its decision is stored.
    ///
    /// A request that has been accepted before is accepted again, and changes nothing.
    pub async fn transact(
        self: &Arc<Self>,
        directory: &View,
        id: &GroupId,
        scope: Scope<'_>,
        stamp: Option<Stamp>,
        procedure: impl Fn(&Group) -> Result<Decision, Refusal> + Sync,
    ) -> Result<Result<(), Refusal>> {
        // Its state is large, and every caller's would otherwise hold a copy.
        Box::pin(self.decide(directory, id, scope, stamp, &procedure)).await
    }

    async fn decide(
        self: &Arc<Self>,
        directory: &View,
        id: &GroupId,
        scope: Scope<'_>,
        stamp: Option<Stamp>,
        procedure: Procedure<'_>,
    ) -> Result<Result<(), Refusal>> {
        // An affiliation has the scope of an alert, but changes the group.
        let alert = scope.originator().filter(|_| stamp.is_none_or(|stamp| stamp.alert_ind.is_some()));
        let alert = alert.map(|originator| (id.clone(), originator.clone()));
        let (_alert_lock, mut cached, mut group_lock) = match &alert {
            Some(alert) => {
                let lock = self.alert_locks.exclusive(alert.clone()).await;
                let cached = self.cache.take(alert, directory.version).await;
                // Only a fresh reading can tell how stale an overtaken request is.
                let cached = cached.filter(|it| stamp.is_some_and(|stamp| it.heard_at <= stamp.received_at));
                (Some(lock), cached, Some(self.group_locks.shared(id.clone()).await))
            }
            // It is quick, and must not wait behind a decision about the alert's million members.
            None if matches!(scope, Scope::AdhocEnding) => (None, None, None),
            None => (None, None, Some(self.group_locks.exclusive(id.clone()).await)),
        };
        loop {
            let mut loaded = match cached.take() {
                Some(loaded) => loaded,
                None => repository::load(&self.reads, directory, id, scope, stamp).await?,
            };
            if let Some(stamp) = stamp.filter(|_| loaded.is_repeat) {
                match repository::confirm(&self.pool, stamp).await? {
                    true => return Ok(Ok(())),
                    false => continue,
                }
            }
            anyhow::ensure!(
                !stamp.is_some_and(|stamp| loaded.outdates(stamp)),
                "the request is stale, and a later one has been accepted"
            );
            let decision = match self.run(procedure, &mut loaded).await {
                Ok(decision) => decision,
                // No commit would show that the cache is out of date.
                Err(_) if loaded.is_from_cache => continue,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let checked_with = loaded.checked_after(&decision, scope, directory);
            if stamp.is_none() && decision == Decision::accept() && checked_with == loaded.checked_with {
                return Ok(Ok(()));
            }
            let one_alert =
                alert.as_ref().map(|(_, originator)| originator).filter(|_| loaded.is_about_one_alert(&decision));
            let (commit, room) = off_the_runtime(loaded.is_large(), || {
                let mut rows = messages::rows(directory, &loaded, &decision, self.retry_for)?;
                let room = Room::take(self, &mut rows);
                anyhow::Ok((Commit::new(&loaded, &decision, one_alert, rows, checked_with, stamp), room))
            })?;
            let call = (decision.talk.is_some() || !decision.answers.is_empty())
                .then(|| Dispatch::new(directory, &loaded.group, &decision, loaded.version + 1))
                .transpose()?;
            let Some((rows, inserted)) = commit.apply(&self.pool, &self.commits, &loaded, &decision).await? else {
                // It would keep losing to the alerts that share the lock.
                if alert.is_some() && one_alert.is_none() {
                    drop(group_lock.take());
                    group_lock = Some(self.group_locks.exclusive(id.clone()).await);
                }
                continue;
            };
            self.record(&loaded.group, &decision);
            let epoch = |adhoc: Option<&Adhoc>| adhoc.filter(|adhoc| adhoc.criteria.is_some()).map(|adhoc| adhoc.epoch);
            let batches = inserted.has_started.keys().copied().collect();
            let follow_up = FollowUp {
                group: id.clone(),
                batches: (room, rows, inserted),
                call,
                has_new_criteria: epoch(loaded.group.adhoc.as_ref()) != epoch(decision.adhoc_after(&loaded.group)),
                has_other_members: decision.changes_members(),
                affiliated: decision.affiliated.clone(),
                has_late_member: checked_with == Some(0),
            };
            if decision.for_unread_recipients.is_some() {
                self.delivery.has_follow_ups.notify_one();
            }
            if let Some((alert, stamp)) = alert.clone().zip(stamp) {
                let group = one_alert.map(|_| loaded.after(decision, checked_with, stamp));
                self.cache.note(alert, batches, group, directory.version);
            }
            self.process.spawn(follow_up.run(self.clone()).in_current_span());
            return Ok(Ok(()));
        }
    }

    /// Runs a procedure, and again without ports if its call cannot have any.
    async fn run(&self, procedure: Procedure<'_>, loaded: &mut Loaded) -> Result<Decision, Refusal> {
        let mut outcome = off_the_runtime(loaded.is_large(), || procedure(&loaded.group));
        if let Ok(Decision { talk: Some(talk), .. }) = &mut outcome
            && !dispatch::provide_ports(self, talk).await
        {
            loaded.group.has_ports = false;
            outcome = procedure(&loaded.group);
        }
        outcome
    }

    /// Acts on what has changed without a request: affiliations, matches, the directory and the time.
    pub async fn refresh(self: &Arc<Self>, id: &GroupId) -> Result<()> {
        let directory = self.directory.view().await?;
        let refresh = |group: &Group| match &group.adhoc {
            Some(adhoc) => Ok(adhoc_members::refresh(group, adhoc)),
            None => Ok(late_entry::catch_up(group)),
        };
        self.transact(&directory, id, Scope::Everything, None, refresh).await.map(drop)
    }
}

/// The work that is handed on straight after a commit. Whatever fails here is found in the database later.
struct FollowUp {
    group: GroupId,
    batches: (Room, Vec<NewRow>, Inserted),
    call: Option<Dispatch>,
    has_new_criteria: bool,
    has_other_members: bool,
    affiliated: Option<McpttId>,
    has_late_member: bool,
}

impl FollowUp {
    /// Boxed, because a late member leads to another decision, with a follow-up of its own.
    fn run(self, service: Arc<Controlling>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            if self.has_new_criteria {
                let _ = service.bus.publish(&CriteriaChanged(self.group.clone())).await;
            }
            let (room, rows, inserted) = self.batches;
            room.send(rows, inserted).await;
            if self.has_other_members {
                let _ = service.bus.publish(&Affiliated(self.group.clone())).await;
            }
            if let Some(user) = self.affiliated {
                let _ = service.bus.publish(&AffiliatedImplicitly(user)).await;
            }
            if let Some(call) = self.call {
                call.run(&service).await;
            }
            if self.has_late_member {
                let _ = tokio::time::timeout(LARGE_DECISION_WITHIN, service.refresh(&self.group)).await;
            }
        })
    }
}
