//! The shell around every procedure: load the facts, decide, commit, send.

pub mod group_locks;
mod locks;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::BoxFuture;
use tocsin_bus::{Affiliated, AffiliatedImplicitly, CriteriaChanged};
use tocsin_directory::View;
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_timing::requests::WAIT_BRIEFLY;
use tokio::runtime::{Handle, RuntimeFlavor};
use tracing::Instrument;

use self::group_locks::GroupGuard;
use crate::alerts::late_entry;
use crate::calls::dispatch::Dispatch;
use crate::calls::leg::Phase;
use crate::calls::ports::ReservedPorts;
use crate::calls::procedures::deadlines;
use crate::decision::{Decision, Refusal};
use crate::delivery::messages;
use crate::delivery::sender::Room;
use crate::delivery::store::{Inserted, NewRow};
use crate::group::{Adhoc, Group};
use crate::repository::{Commit, Loaded, RequestId, Scope};
use crate::{Controlling, adhoc, repository};

/// How long a decision may take that no request waits for. One about a million members takes seconds.
pub const LARGE_DECISION_WITHIN: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
#[error("the request is stale, and a later one has been accepted")]
pub struct Stale;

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
        request_id: Option<RequestId>,
        procedure: impl Fn(&Group) -> Result<Decision, Refusal> + Sync,
    ) -> Result<Result<(), Refusal>> {
        // Its state is large, and every caller's would otherwise hold a copy.
        Box::pin(self.decide(directory, id, scope, request_id, &procedure)).await
    }

    async fn decide(
        self: &Arc<Self>,
        directory: &View,
        id: &GroupId,
        scope: Scope<'_>,
        request_id: Option<RequestId>,
        procedure: Procedure<'_>,
    ) -> Result<Result<(), Refusal>> {
        // An affiliation has the scope of an alert, but changes the group.
        let alert = scope.originator().filter(|_| request_id.is_none_or(|request_id| request_id.alert_ind.is_some()));
        let alert = alert.map(|originator| (id.clone(), originator.clone()));
        let (began, cancels) = (Instant::now(), request_id.is_some_and(|it| it.alert_ind == Some(false)));
        let mut guard = self.locks.wait(id, scope, alert.as_ref()).await;
        let mut ports = ReservedPorts::default();
        loop {
            guard.lock_group().await;
            let mut loaded = repository::load(&self.reads, directory, id, scope, request_id).await?;
            // It may have waited behind its own alert, which has gone to the spare stream meanwhile.
            if cancels && began.elapsed() > WAIT_BRIEFLY / 4 {
                self.ensure_all_is_stored(id).await?;
            }
            if let Some(request_id) = request_id.filter(|_| loaded.is_repeat) {
                match repository::confirm(&self.pool, request_id.key).await? {
                    true => return Ok(Ok(())),
                    false => continue,
                }
            }
            anyhow::ensure!(!request_id.is_some_and(|request_id| loaded.outdates(request_id)), Stale);
            let decision = match self.run(procedure, &mut loaded, &mut ports, &mut guard).await {
                Ok(decision) => decision,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let checked_with = loaded.checked_after(&decision, scope, directory);
            if request_id.is_none() && decision == Decision::accept() && checked_with == loaded.checked_with {
                return Ok(Ok(()));
            }
            let changes_group = decision.changes_group(&loaded.group);
            let has_version = |originator: &&McpttId| loaded.alert_versions.contains_key(originator);
            let one_alert =
                alert.as_ref().map(|(_, originator)| originator).filter(|it| !changes_group && has_version(it));
            let (commit, room) = off_the_runtime(loaded.is_large(), || {
                let mut rows = messages::rows(directory, &loaded.group, &loaded.origins, &decision, self.retry_for)?;
                let room = Room::take(self, &mut rows);
                anyhow::Ok((Commit::new(&loaded, &decision, one_alert, rows, checked_with, request_id), room))
            })?;
            let call = (decision.call.is_some() || !decision.answers.is_empty())
                .then(|| Dispatch::new(directory, &loaded.group, &decision, loaded.next_call_version().version))
                .transpose()?;
            let Some((rows, inserted)) = commit.apply(&self.pool, &self.commits, &loaded, scope, &decision).await?
            else {
                drop(room);
                guard.after_conflict(changes_group).await;
                continue;
            };
            self.record(&loaded.group, &decision);
            let epoch = |adhoc: Option<&Adhoc>| adhoc.filter(|adhoc| adhoc.criteria.is_some()).map(|adhoc| adhoc.epoch);
            let follow_up = FollowUp {
                group: id.clone(),
                batches: (room, rows, inserted),
                call,
                has_new_criteria: epoch(loaded.group.adhoc.as_ref()) != epoch(decision.adhoc_after(&loaded.group)),
                has_other_members: decision.changes_members(),
                affiliated: decision.affiliated.clone(),
                has_late_member: checked_with == Some(0),
                has_call_to_tell: match scope {
                    Scope::AllAlerts => loaded.group.call.session.is_some(),
                    _ => one_alert.is_some() && decision.cleared.is_some() && loaded.has_deadline,
                },
            };
            if decision.for_unread_recipients.is_some() {
                self.delivery.has_unannounced_end.notify_one();
            }
            self.process.spawn(follow_up.run(self.clone()).in_current_span());
            return Ok(Ok(()));
        }
    }

    /// Runs a procedure, and again without ports if its call cannot have any.
    async fn run(
        &self,
        procedure: Procedure<'_>,
        loaded: &mut Loaded,
        ports: &mut ReservedPorts,
        guard: &mut GroupGuard<'_>,
    ) -> Result<Decision, Refusal> {
        loaded.group.has_ports = !ports.is_refused;
        let mut decision = off_the_runtime(loaded.is_large(), || procedure(&loaded.group))?;
        let in_emergency = decision.in_emergency_after(&loaded.group);
        if let Some(call) = decision.call.as_mut().filter(|_| !ports.is_refused)
            && !ports.give_to(call)
        {
            // No alert is to wait for the media service.
            guard.unlock_group();
            ports.reserve_for(&self.bus, call, in_emergency || call.in_peril).await;
            if !ports.give_to(call) {
                loaded.group.has_ports = false;
                return procedure(&loaded.group);
            }
        }
        // Only now is it known whether the caller has the address family of a new call's media replica.
        if let Some(call) = decision.call.as_ref().filter(|_| loaded.group.call.session.is_none())
            && let Some(relay) = call.relay()
            && call.legs_in(Phase::Calling).filter_map(|leg| leg.sdp.remote()).any(|it| !it.can_reach(relay.address))
        {
            loaded.group.media_address = Some(relay.address);
            return procedure(&loaded.group);
        }
        Ok(decision)
    }

    /// Acts on a group's deadlines. Only an adhoc group has any beside those of its call.
    pub async fn pass_time(self: &Arc<Self>, id: &GroupId) -> Result<()> {
        if self.directory.view().await?.group(id).await?.is_none() {
            self.refresh(id).await?;
        }
        self.refresh_call(id).await
    }

    /// Acts on what has changed without a request: affiliations, matches and the directory.
    pub async fn refresh(self: &Arc<Self>, id: &GroupId) -> Result<()> {
        let directory = self.directory.view().await?;
        let refresh = |group: &Group| match &group.adhoc {
            _ if adhoc::alert_areas::is_their_group(group) => Ok(adhoc::alert_areas::refresh(group)),
            Some(adhoc) => Ok(adhoc::members::refresh(group, adhoc)),
            None => Ok(late_entry::catch_up(group)),
        };
        self.transact(&directory, id, Scope::AllAlerts, None, refresh).await.map(drop)
    }

    pub async fn refresh_call(self: &Arc<Self>, id: &GroupId) -> Result<()> {
        let directory = self.directory.view().await?;
        let catch_up = |group: &Group| Ok(deadlines::catch_up(group));
        self.transact(&directory, id, Scope::CallDeadlines, None, catch_up).await.map(drop)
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
    /// Its members may have changed, or one of its alerts has ended. Its next deadline would find that too, but later.
    has_call_to_tell: bool,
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
            if self.has_call_to_tell {
                let _ = tokio::time::timeout(LARGE_DECISION_WITHIN, service.refresh_call(&self.group)).await;
            }
            if self.has_late_member {
                let _ = tokio::time::timeout(LARGE_DECISION_WITHIN, service.refresh(&self.group)).await;
            }
        })
    }
}
