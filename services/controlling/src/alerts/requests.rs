//! Requests to raise, change and cancel alerts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::TryFutureExt;
use tocsin_bus::{EmergencyNotification, SipResponse, Whereabouts};
use tocsin_database::within_deadline;
use tocsin_directory::View;
use tocsin_mcptt::{Exchange, Fix, GroupId, Location, McpttId, Warning};

use super::alert;
use crate::adhoc::members::{Checked, Proposal};
use crate::calls::procedures::{private_call, urgency};
use crate::decision::{Cause, Decision, Refusal};
use crate::group::Group;
use crate::repository::{RequestId, Scope};
use crate::request::Request;
use crate::spare::accept::Raising;
use crate::{Controlling, adhoc, repository};

/// An alert does not wait longer than this to learn where its sender was last seen.
const WHEREABOUTS_WITHIN: Duration = Duration::from_millis(300);

/// Step 1 of each clause. A 200 means stored, so anything less is a 500.
pub fn or_try_again(work: impl Future<Output = Result<SipResponse>>) -> impl Future<Output = SipResponse> {
    within_deadline(work).unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot store a request, so its sender is told to try again");
        SipResponse::try_again()
    })
}

pub async fn respond(directory: &View, group: Option<&GroupId>, outcome: Result<(), Refusal>) -> Result<SipResponse> {
    let definition = match group {
        Some(id) => directory.group(id).await?,
        None => None,
    };
    let response = outcome.map_or_else(SipResponse::from, |()| SipResponse::new(200));
    Ok(response.asserting(directory.controller_of(definition.as_deref())?))
}

/// Our own participating or interworking function has vouched for the sender.
pub async fn from_participating(service: Arc<Controlling>, notification: EmergencyNotification) -> SipResponse {
    or_try_again(async { handle(&service, &*service.directory.last_view().await?, notification).await }).await
}

/// Takes a request whose `<mcptt-calling-user-id>` can be believed.
pub async fn handle(
    service: &Arc<Controlling>,
    directory: &View,
    notification: EmergencyNotification,
) -> Result<SipResponse> {
    let (via, is_second_try, began) = (notification.via(), notification.is_second_try, Instant::now());
    let EmergencyNotification {
        key,
        received_at,
        info,
        location,
        accept_contact,
        from_iwf,
        api_caller,
        text,
        is_order,
        callees,
        ..
    } = notification;
    let Some(sender) = info.calling_user_id.clone() else {
        return Ok(SipResponse::new(400).because("mcptt-info has no mcptt-calling-user-id"));
    };
    let request = Request::new(directory, sender, accept_contact.iter().map(String::as_str), info, location).await?;
    let request = Request { from_iwf, from_api: api_caller.is_some(), text, is_order, ..request };
    let (all_alerts, info) = (Scope::AllAlerts, &request.info);
    let transaction = Transaction {
        service,
        directory,
        request_id: RequestId { key, received_at, is_second_try, is_answered: false, alert_ind: info.alert_ind },
        began,
        cause: Cause { sender: request.sender.clone(), via: via.clone() },
        wants_receipt: api_caller.is_none(),
    };
    let changes_criteria = Exchange::of(info) == Some(Exchange::ChangeCriteria);
    let raises = !changes_criteria && info.adhoc_alert_ind.or(info.alert_ind) == Some(true);
    if let Some(id) = info.requested_group().filter(|_| !raises) {
        service.ensure_all_is_stored(&id).await?;
    }
    let (asked, outcome) = match (info.requested_group(), info.adhoc_alert_ind) {
        (_, Some(true)) if !changes_criteria => {
            let checked = check_criteria(service, directory, &request, &request.sender, received_at).await?;
            let raise = |group: &_| adhoc::alert::raise(group, &request, &checked);
            ("adhoc alert", transaction.raise(&directory.adhoc_id(key)?, all_alerts, raise).await?)
        }
        (None, _) => return Ok(SipResponse::new(400).because("mcptt-info names no group in mcptt-request-uri")),
        (Some(id), _) if id == adhoc::alert_areas::group_id(&directory.service)? => {
            ("request", Err(Warning::NoGroupDocument.into()))
        }
        (Some(id), None) if raises && id.is_of_private_call() && !callees.is_empty() => {
            let raise = |group: &_| private_call::alert_alone(group, &request, callees.clone());
            ("alert", transaction.raise(&id, Scope::AlertOf(&request.sender), raise).await?)
        }
        (Some(id), _) if changes_criteria => {
            let adhoc = repository::load(&service.reads, directory, &id, all_alerts, None).await?.group.adhoc;
            let originator = adhoc.as_ref().map_or(&request.sender, |adhoc| &adhoc.originator);
            let checked = check_criteria(service, directory, &request, originator, received_at).await?;
            let change = |group: &_| adhoc::alert::change_criteria(group, &request, &checked);
            ("new criteria", transaction.run(&id, all_alerts, change).await?)
        }
        (Some(id), Some(_)) => (
            "cancellation",
            transaction.run(&id, Scope::AdhocEnding, |group| adhoc::cancellation::cancel(group, &request)).await?,
        ),
        (Some(id), None) if info.alert_ind.is_none() && info.ends_urgency() => (
            "end of the emergency",
            transaction.run(&id, Scope::CALL, |group| urgency::end_by_message(group, &request)).await?,
        ),
        (Some(_), None) if info.alert_ind.is_none() => {
            return Ok(SipResponse::nothing_usable("the mcptt-info body has no alert-ind"));
        }
        (Some(id), None) if raises => {
            let raise = |group: &_| alert::handle(group, &request);
            ("alert", transaction.raise(&id, Scope::AlertOf(&request.sender), raise).await?)
        }
        (Some(id), None) => ("cancellation", transaction.cancel_group_alert(&id, &request).await?),
    };
    log_criteria(&request.sender, &outcome);
    // A refusal to end an alert belongs in that alert's timeline.
    let about = match (&outcome, info.requested_group()) {
        (Err(Refusal::AlertStands { .. } | Refusal::AdhocAlertStands), Some(id)) => {
            let originator = info.alert_ind.map(|_| request.originator());
            directory.briefly(repository::standing_alert(&service.pool, &id, originator)).await.unwrap_or_default()
        }
        _ => None,
    };
    let response = respond(directory, info.requested_group().as_ref(), outcome).await?;
    Ok(service.audited(response, &request.sender, &via, asked, info, about).await)
}

/// What every procedure of one request is run with.
struct Transaction<'a> {
    service: &'a Arc<Controlling>,
    directory: &'a View,
    request_id: RequestId,
    began: Instant,
    cause: Cause,
    /// A dispatcher at the API learns the outcome there, and may have no client for a receipt.
    wants_receipt: bool,
}

impl Transaction<'_> {
    async fn raise(
        &self,
        group: &GroupId,
        scope: Scope<'_>,
        procedure: impl Fn(&Group) -> Result<Decision, Refusal> + Sync,
    ) -> Result<Result<(), Refusal>> {
        let Self { service, directory, request_id, began, .. } = *self;
        let raising = Raising { service, directory, group, request_id, began };
        raising.store_or_keep(self.run(group, scope, &procedure), |group| self.decide(group, &procedure)).await
    }

    /// The call is not even read, unless the cancellation ends the group's emergency too.
    async fn cancel_group_alert(&self, id: &GroupId, request: &Request) -> Result<Result<(), Refusal>> {
        let asks_to_end = request.info.emergency_ind == Some(false);
        let handle = |group: &Group| alert::handle(group, request);
        if id.is_of_private_call() {
            return self.run(id, Scope::Call(&request.whose_alerts()), handle).await;
        }
        let alone =
            |group: &Group| if asks_to_end && group.in_emergency { Err(Refusal::NeedsCall) } else { handle(group) };
        match self.run(id, Scope::AlertOf(request.originator()), alone).await? {
            Err(Refusal::NeedsCall) => self.run(id, Scope::Call(&request.whose_alerts()), handle).await,
            outcome => Ok(outcome),
        }
    }

    async fn run(
        &self,
        id: &GroupId,
        scope: Scope<'_>,
        procedure: impl Fn(&Group) -> Result<Decision, Refusal> + Sync,
    ) -> Result<Result<(), Refusal>> {
        let decide = |group: &Group| self.decide(group, &procedure);
        self.service.transact(self.directory, id, scope, Some(self.request_id), decide).await
    }

    fn decide(
        &self,
        group: &Group,
        procedure: impl Fn(&Group) -> Result<Decision, Refusal>,
    ) -> Result<Decision, Refusal> {
        let mut decision = procedure(group)?;
        decision.notices.retain(|notice| self.wants_receipt || !notice.info.is_receipt());
        Ok(Decision { cause: Some(self.cause.clone()), ..decision })
    }
}

pub fn log_criteria(user: &McpttId, outcome: &Result<(), Refusal>) {
    if let Err(Refusal::Criteria(cause)) = outcome {
        tracing::warn!(%user, cause, "a request is refused, because its criteria cannot be evaluated");
    }
}

/// `near:` needs to know where the originator is: from the request if it is theirs, or else from their last report.
pub async fn check_criteria(
    service: &Controlling,
    directory: &View,
    request: &Request,
    originator: &McpttId,
    at: i64,
) -> Result<Checked> {
    let criteria = match directory.criteria(request.info.criteria.as_deref().unwrap_or_default()).await? {
        Ok(criteria) => criteria,
        Err(cause) => return Ok(Err(cause)),
    };
    let reported = request.location.as_ref().and_then(Location::position).filter(|_| request.sender == *originator);
    let mut origin = reported.map(|position| Fix { position, at });
    let mut is_unplaced = false;
    if origin.is_none() && criteria.follows_originator() {
        // If the determination service is away, it finds the position itself when it is back.
        let known = service.bus.request(&Whereabouts(originator.clone()), WHEREABOUTS_WITHIN).await;
        (is_unplaced, origin) = (matches!(known, Ok(None)), known.ok().flatten());
    }
    if request.is_order {
        // No report is newer than this, so `near:` stays where the order was given.
        (origin, is_unplaced) = (origin.map(|fix| Fix { at: i64::MAX, ..fix }), origin.is_none());
    }
    Ok(Ok(Proposal { criteria, origin, is_unplaced }))
}
