//! The shell around every procedure: load the facts, decide, commit, send.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;
use opentelemetry::KeyValue;
use tocsin_mcptt::GroupId;
use tocsin_store::directory::View;
use tocsin_store::outbox::Plan;
use tokio::sync::RwLock;
use tracing::Instrument;
use uuid::Uuid;

use crate::decision::{Decision, Refusal};
use crate::group::Group;
use crate::procedures::late_entry;
use crate::repository::{self, Scope};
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
    /// A request whose `key` has been accepted before is accepted again, and changes nothing.
    pub async fn transact(
        self: &Arc<Self>,
        directory: &View,
        id: &GroupId,
        scope: Scope<'_>,
        key: Option<Uuid>,
        procedure: impl Fn(&Group) -> Result<Decision, Refusal>,
    ) -> Result<Result<(), Refusal>> {
        let _turn = self.turns.of(id).write().await;
        loop {
            let loaded = repository::load(&self.pool, directory, id, scope, key).await?;
            if loaded.is_repeat {
                return Ok(Ok(()));
            }
            let decision = match procedure(&loaded.group) {
                Ok(decision) => decision,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let plan = Plan::new(&loaded.outbox, courier::letters(self, directory, &decision.notices)?);
            let checked_with = loaded.checked_after(&decision, scope, directory);
            let leased_at = SystemTime::now();
            if loaded.commit(&self.pool, &decision, &plan, checked_with, key).await? {
                self.record(&loaded.group, &decision);
                self.follow_up(id.clone(), plan, leased_at, checked_with == Some(0));
                return Ok(Ok(()));
            }
        }
    }

    /// Sends each standing alert to those who have affiliated since it was raised.
    pub async fn catch_up(self: &Arc<Self>, id: &GroupId) -> Result<()> {
        let directory = self.directory.view().await?;
        self.transact(&directory, id, Scope::Everything, None, |group| Ok(late_entry::catch_up(group))).await.map(drop)
    }

    /// Hands the work on straight after the commit. Whatever fails here, the upkeep finds in the database.
    fn follow_up(self: &Arc<Self>, id: GroupId, plan: Plan, leased_at: SystemTime, has_late_member: bool) {
        let service = self.clone();
        let work = async move {
            let has_waiting = plan.has_waiting();
            courier::dispatch(&service, &id, plan.into_claims(), leased_at).await;
            if has_waiting {
                courier::advance(&service, &id).await;
            }
            if has_late_member {
                let _ = tocsin_store::within_deadline(service.catch_up(&id)).await;
            }
        };
        self.process.spawn(work.in_current_span());
    }

    fn record(&self, group: &Group, decision: &Decision) {
        for alert in decision.saved.iter().filter(|alert| group.alert_of(&alert.originator).is_none()) {
            tracing::info!(group = %group.id, originator = %alert.originator, recipients = alert.recipients.len(), "alert raised");
            self.changes.add(1, &[KeyValue::new("change", "raised")]);
        }
        if let Some((originator, by)) = &decision.cleared {
            tracing::info!(group = %group.id, %originator, %by, "alert cancelled");
            self.changes.add(1, &[KeyValue::new("change", "cancelled")]);
        }
        if let Some(by) = &decision.emergency_ended_by {
            tracing::info!(group = %group.id, %by, "emergency ended");
        }
    }
}
