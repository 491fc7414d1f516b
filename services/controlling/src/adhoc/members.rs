//! Who belongs to an adhoc group, as people move and partners report (TS 24.379 12.1A.3.3 to 12.1A.3.5).

use tocsin_mcptt::{Criteria, Exchange, Fix, Info, McpttId, Warning};

use crate::calls::procedures::Draft;
use crate::decision::{Decision, Notice, Query, Refusal, Topic};
use crate::group::{Adhoc, Alert, Group, PartnerShare, difference, union};
use crate::notices;

/// A partner that has sent no list for its last question is asked again after this many microseconds.
const ASK_AGAIN_AFTER: i64 = 10_000_000;

/// Acts on whatever has changed: the matches, the originator's position, the partners, or the time.
pub fn refresh(group: &Group, adhoc: &Adhoc) -> Decision {
    update(group, adhoc.clone(), group.adhoc_alert().cloned())
}

/// Criteria that name only what exists, and what is known of where their originator is.
#[derive(Debug, Clone)]
pub struct Proposal {
    pub criteria: Criteria,
    pub origin: Option<Fix>,
    /// The determination service has no position for the originator.
    pub is_unplaced: bool,
}

/// A request's criteria, or why they cannot be evaluated.
pub type Checked = Result<Proposal, String>;

/// Gives a group its first criteria, or new ones.
pub fn set_criteria(group: &Group, adhoc: &mut Adhoc, checked: &Checked) -> Result<Criteria, Refusal> {
    let Proposal { criteria, origin, is_unplaced } = checked.clone().map_err(Refusal::Criteria)?;
    adhoc.origin = origin.into_iter().chain(anchor(group, adhoc)).max_by_key(|fix| fix.at);
    if is_unplaced && criteria.anchored_at(adhoc.origin.map(|fix| fix.position)).is_none() {
        return Err(Refusal::Criteria("near: needs the originator's position, which is unknown".into()));
    }
    (adhoc.criteria, adhoc.epoch) = (Some(criteria.clone()), adhoc.epoch + 1);
    Ok(criteria)
}

fn anchor(group: &Group, adhoc: &Adhoc) -> Option<Fix> {
    group.matches.as_ref().and_then(|matches| matches.anchor).into_iter().chain(adhoc.origin).max_by_key(|fix| fix.at)
}

/// Whether a partner's echo of the criteria is for those that it was last asked, perhaps around another centre.
fn is_like(echo: Option<&str>, asked: &str) -> bool {
    let echo = echo.and_then(|text| text.parse::<Criteria>().ok());
    echo.zip(asked.parse().ok()).is_none_or(|(echo, asked)| echo.is_like(&asked))
}

/// A partner says which of its users match.
pub fn take_list(group: &Group, partner: &str, info: &Info, users: &[McpttId]) -> Result<Decision, Refusal> {
    let mut adhoc =
        group.adhoc.clone().filter(|adhoc| adhoc.criteria.is_some()).ok_or(Warning::CannotDetermineGroup)?;
    let share = adhoc.partners.get_mut(partner).ok_or(Warning::CannotDetermineGroup)?;
    let is_current = is_like(info.criteria.as_deref(), &share.criteria);
    match Exchange::of(info) {
        Some(Exchange::Remove) => share.members = difference(&share.members, users),
        _ if !is_current => {}
        Some(Exchange::Add) if share.accepts == Some(false) => {}
        Some(Exchange::Add) => share.members = union(&share.members, users),
        _ => {
            // Tocsin marks a list that does not fit into one message, and follows it with additions and removals.
            share.members = union(users, share.members.iter().filter(|_| info.partial_list == Some(true)));
            (share.ask_again_at, share.accepts) = (None, Some(true));
        }
    }
    Ok(update(group, adhoc, group.adhoc_alert().cloned()))
}

/// A partner has answered a question with 403 or 404. That may be a passing fault, so it is asked again in time,
/// and keeps its members if it has answered for such criteria before.
pub fn take_refusal(group: &Group, partner: &str, asked: &str) -> Decision {
    let Some(mut adhoc) = group.adhoc.clone() else { return Decision::accept() };
    if let Some(share) =
        adhoc.partners.get_mut(partner).filter(|share| share.criteria == asked && share.accepts != Some(true))
    {
        (share.members, share.accepts) = (Vec::new(), Some(false));
    }
    update(group, adhoc, group.adhoc_alert().cloned())
}

/// Saves the group and its alert as they now are, asks the partners what they have yet to be asked, and tells
/// those who join or leave. The call is left to [`follow_in_call`], so that nobody's alert waits for it.
pub fn update(group: &Group, mut adhoc: Adhoc, alert: Option<Alert>) -> Decision {
    let decision = ask_partners(group, &mut adhoc);
    tell_and_save(decision, group, adhoc, alert)
}

/// The same with the call, for a decision about that.
pub fn update_with(mut draft: Draft, mut adhoc: Adhoc, alert: Option<Alert>) -> Decision {
    let group = draft.group;
    draft.decision.queries = ask_partners(group, &mut adhoc).queries;
    follow_in_call(&mut draft, &adhoc);
    draft.decide(|decision| tell_and_save(decision, group, adhoc, alert));
    draft.finish()
}

/// Those who match, here or at a partner. Until new criteria have been evaluated, the matches of the old ones stand.
fn matching(group: &Group, adhoc: &Adhoc) -> Vec<McpttId> {
    let local = group.matches.iter().flat_map(|matches| &matches.members);
    let mut members = union(local, adhoc.partners.values().flat_map(|share| &share.members));
    members.retain(|member| *member != adhoc.originator);
    members
}

/// Invites those who have come to match, and drops those who no longer do.
pub fn follow_in_call(draft: &mut Draft, adhoc: &Adhoc) {
    let group = draft.group;
    if adhoc.criteria.is_none() || draft.call.session.is_none() {
        return;
    }
    draft.follow(&matching(group, adhoc), None);
    // Once everyone has answered, a caller need not wait for more.
    let is_evaluated =
        group.matches.as_ref().is_some_and(|matches| matches.revision > 0 && matches.epoch == adhoc.epoch);
    if is_evaluated && adhoc.partners.values().all(|share| share.accepts.is_some()) {
        draft.call.session.iter_mut().for_each(|session| session.determine_until = None);
    }
}

fn tell_and_save(mut decision: Decision, group: &Group, mut adhoc: Adhoc, alert: Option<Alert>) -> Decision {
    adhoc.revision = group.matches.as_ref().map_or(0, |matches| matches.revision);
    if let Some(mut alert) = alert {
        let mut members = matching(group, &adhoc);
        // An alert from the spare stream has recipients before it has matches.
        if adhoc.criteria.is_some() && adhoc.revision == 0 {
            let listed = group.adhoc.iter().flat_map(|old| old.partners.values()).flat_map(|share| &share.members);
            members = union(&members, &difference(&alert.recipients, &union(listed, [])));
        }
        let withdrawal = notices::notification(group, &alert.originator).adhoc_alert_ind(false);
        let withdrawal =
            Notice::new(difference(&alert.recipients, &members), withdrawal).on(Topic::Alert(alert.originator.clone()));
        decision = decision.notify(notices::alert(&alert, difference(&members, &alert.recipients))).notify(withdrawal);
        alert.recipients = members;
        if group.adhoc_alert() != Some(&alert) {
            decision = decision.save(alert);
        }
    }
    if group.adhoc.as_ref() == Some(&adhoc) { decision } else { decision.save_group(adhoc) }
}

fn ask_partners(group: &Group, adhoc: &mut Adhoc) -> Decision {
    let anchor = anchor(group, adhoc);
    let Some(criteria) =
        adhoc.criteria.as_ref().and_then(|criteria| criteria.anchored_at(anchor.map(|fix| fix.position)))
    else {
        // There is nothing to ask, so what the partners were asked before no longer holds.
        let decision = stop_determining(group, adhoc);
        adhoc.partners.clear();
        return decision;
    };
    // One that has left the directory cannot be asked again.
    let former = adhoc.partners.iter_mut().filter(|(partner, _)| !group.partners.contains(partner));
    former.for_each(|(_, share)| share.ask_again_at = None);
    let mut decision = Decision::accept();
    for partner in &group.partners {
        let share: &mut PartnerShare = adhoc.partners.entry(partner.clone()).or_default();
        if share.criteria != criteria || share.ask_again_at.is_some_and(|at| at <= group.now) {
            share.accepts = share.accepts.filter(|_| is_like(Some(&criteria), &share.criteria));
            (share.criteria, share.ask_again_at) = (criteria.clone(), Some(group.now + ASK_AGAIN_AFTER));
            let info = Info::new().request_uri(&group.id).req_type(Exchange::Ask).criteria(&criteria);
            decision.queries.push(Query { partner: partner.clone(), info });
        }
    }
    decision
}

/// 12.1A.3.5. Our own determination stops when the group's criteria are gone.
pub fn stop_determining(group: &Group, adhoc: &Adhoc) -> Decision {
    let info = Info::new().request_uri(&group.id).req_type(Exchange::Stop);
    let queries = adhoc.partners.keys().map(|partner| Query { partner: partner.clone(), info: info.clone() });
    Decision { queries: queries.collect(), ..Decision::accept() }
}
