//! The shell around every procedure: load the facts, decide, commit, send.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;
use futures_util::future::BoxFuture;
use tocsin_bus::{Affiliated, AffiliatedImplicitly, CriteriaChanged};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_store::directory::View;
use tocsin_store::outbox::Plan;
use tokio::sync::RwLock;
use tracing::Instrument;

use crate::calls::dispatch::{self, Dispatch};
use crate::decision::{Decision, Refusal};
use crate::group::{Adhoc, Group};
use crate::letters::letters;
use crate::procedures::{adhoc_members, late_entry};
use crate::repository::{self, Commit, Scope, Stamp};
use crate::{Controlling, courier};

/// Lets one replica's requests about a group take turns, instead of racing and starting again.
pub struct Turns {
    locks: Vec<RwLock<()>>,
    hasher: RandomState,
}

impl Default for Turns {
    fn default() -> Self {
        Self { locks: (0..1024).map(|_| RwLock::new(())).collect(), hasher: RandomState::new() }
    }
}

impl Turns {
    /// A decision takes it for writing. A report takes it for reading, so that the next decision sees its effect.
    pub fn of(&self, group: &GroupId) -> &RwLock<()> {
        &self.locks[self.hasher.hash_one(group) as usize % self.locks.len()]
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
        procedure: &(dyn Fn(&Group) -> Result<Decision, Refusal> + Sync),
    ) -> Result<Result<(), Refusal>> {
        let asked = match scope {
            Scope::AlertOf(originator) => stamp.map(|stamp| (originator, stamp)),
            _ => None,
        };
        let recalled = match asked {
            Some((originator, _)) => self.recent.take(id, originator, directory.version).await,
            None => None,
        };
        let (place, remembered) = recalled.unzip();
        // Only a fresh reading can tell how stale an overtaken request is.
        let mut remembered =
            remembered.flatten().filter(|it| stamp.is_some_and(|stamp| it.heard_at <= stamp.received_at));
        let _turn = self.turns.of(id).write().await;
        drop(place);
        loop {
            let mut loaded = match remembered.take() {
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
            let mut outcome = procedure(&loaded.group);
            if let Ok(Decision { talk: Some(talk), .. }) = &mut outcome
                && !dispatch::provide_ports(self, talk).await
            {
                loaded.group.has_ports = false;
                outcome = procedure(&loaded.group);
            }
            let decision = match outcome {
                Ok(decision) => decision,
                // No commit would show that the memory is out of date.
                Err(_) if loaded.is_from_memory => continue,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let checked_with = loaded.checked_after(&decision, scope, directory);
            if stamp.is_none() && decision == Decision::accept() && checked_with == loaded.checked_with {
                return Ok(Ok(()));
            }
            let plan = Plan::new(&loaded.outbox, letters(directory, &loaded, &decision, self.retry_for)?);
            let call = (decision.talk.is_some() || !decision.answers.is_empty())
                .then(|| Dispatch::new(directory, &loaded.group, &decision, loaded.version + 1))
                .transpose()?;
            let (commit, leased_at) = (Commit::new(&loaded, &decision, plan, checked_with, stamp), SystemTime::now());
            if let Some(plan) = commit.apply(&self.pool, &self.commits, &loaded, &decision).await? {
                let batches = plan.first_attempts().collect();
                self.record(&loaded.group, &decision);
                let epoch =
                    |adhoc: Option<&Adhoc>| adhoc.filter(|adhoc| adhoc.criteria.is_some()).map(|adhoc| adhoc.epoch);
                let follow_up = FollowUp {
                    group: id.clone(),
                    plan,
                    call,
                    leased_at,
                    has_new_criteria: epoch(loaded.group.adhoc.as_ref()) != epoch(decision.adhoc_after(&loaded.group)),
                    has_other_members: decision.changes_members(),
                    affiliated: decision.affiliated.clone(),
                    has_late_member: checked_with == Some(0),
                };
                if let Some((originator, stamp)) = asked {
                    let outcome = loaded.after(decision, checked_with, stamp);
                    self.recent.note(id, originator, batches, outcome, directory.version);
                }
                self.process.spawn(follow_up.run(self.clone()).in_current_span());
                return Ok(Ok(()));
            }
        }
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
    plan: Plan,
    call: Option<Dispatch>,
    leased_at: SystemTime,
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
            let has_waiting = self.plan.has_waiting();
            courier::dispatch(&service, &self.group, self.plan.into_claims(), self.leased_at).await;
            if has_waiting {
                courier::advance(&service, &self.group).await;
            }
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
                let _ = tocsin_store::within_deadline(service.refresh(&self.group)).await;
            }
        })
    }
}
