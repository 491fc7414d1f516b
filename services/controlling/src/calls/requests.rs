//! The SIP requests of calls: which procedure each is for, and the facts that it needs.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tocsin_bus::{CallFrom, SipRequest, SipResponse, WhoTalks, Within};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{AnswerMode, Bodies, CallKind, GroupId, Info, McpttId, ResourceList, Warning, feature};
use uuid::Uuid;

use super::leg::session_timer::TimerHeaders;
use super::procedures::{Invite, adhoc_call, dialog, group_call, lone_alert, private_call, urgency};
use super::render::Stored;
use super::tables;
use crate::alerts::requests;
use crate::decision::{Decision, Refusal};
use crate::group::Group;
use crate::repository::{RequestId, Scope};
use crate::request::Request;
use crate::spare::accepted;
use crate::{Controlling, repository};

/// The text that turns a BYE into a release for everyone (TS 24.379 17.2.3.1.1).
const RELEASE_REASON: &str = "user requested release";

type Procedure<'a> = &'a (dyn Fn(&Group, &Invite) -> Result<Decision, Refusal> + Sync);

/// Our own participating function has vouched for the caller.
pub async fn from_participating(service: Arc<Controlling>, CallFrom { user, request }: CallFrom) -> SipResponse {
    requests::or_try_again(async { start(&service, &*service.directory.view().await?, &user, &request).await }).await
}

/// An INVITE that makes a dialog. If it is taken, the reply is 100, and its answer follows from the stored call.
pub async fn start(
    service: &Arc<Controlling>,
    directory: &View,
    caller: &McpttId,
    request: &SipRequest,
) -> Result<SipResponse> {
    let within = request.within.as_ref().context("an INVITE came without its dialog")?;
    let (groups, is_repeat) = tables::look_up(&service.pool, &within.dialog.call_id, request.key).await?;
    if is_repeat {
        let group = find(service, directory, &groups, within).await?;
        return Ok(group
            .and_then(|group| answer_so_far(directory, &group, request.key))
            .unwrap_or_else(|| SipResponse::new(480)));
    }
    let bodies = match request.bodies() {
        Ok(bodies) => bodies,
        Err(error) => return Ok(error.into()),
    };
    if within.dialog.target.is_empty() {
        return Ok(SipResponse::new(400).because("the INVITE has no Contact"));
    }
    let (kind, named) = (CallKind::of(&bodies), bodies.info.as_ref().and_then(|info| info.requested_group()));
    let invite = read(service, directory, caller, caller, request, bodies).await?;
    let request_id = Some(RequestId::of(request));
    let decide = async |id: &GroupId, procedure: Procedure<'_>| {
        let decide = |group: &Group| {
            let outcome = procedure(group, &invite).or_else(|refusal| lone_alert::despite(refusal, group, &invite));
            Ok(outcome?.asked_by(caller))
        };
        service.transact(directory, id, Scope::Call(&invite.request.whose_alerts()), request_id, decide).await
    };
    let outcome = match (request.session(), kind, named) {
        (Some(session), _, named) => match (tables::group_of_session(&service.pool, session).await?, named) {
            (Some(id), _) => decide(&id, &rejoin).await?,
            // The call is over, but there may be an alert to raise.
            (None, Some(id)) => decide(&id, &|_, _| Err(Warning::NoSuchCall.into())).await?,
            (None, None) => Err(Warning::NoSuchCall.into()),
        },
        (_, kind, _) if kind.is_private() => match private_call::callees(&invite) {
            Ok(callees) => {
                let domain = directory.service.domain.as_deref().unwrap_or_default();
                let id = GroupId::of_private_call(domain, kind, caller, &callees)?;
                decide(&id, &|group, invite| private_call::start(group, invite, &callees)).await?
            }
            Err(refusal) => Err(refusal),
        },
        (_, CallKind::Prearranged | CallKind::Chat, Some(id)) => decide(&id, &group_call::start_or_join).await?,
        (_, CallKind::Prearranged | CallKind::Chat, None) => {
            return Ok(SipResponse::new(400).because("mcptt-info names no group in mcptt-request-uri"));
        }
        (_, CallKind::Adhoc, named) => {
            // 17.4.2.2 step 10: the client's proposal, if it is in our domain and names nothing else.
            let (domain, is_on_alert) = (
                directory.service.domain.as_deref().unwrap_or_default(),
                invite.request.info.adhoc_alert_group_ind == Some(true),
            );
            let proposed = match named {
                Some(id)
                    if is_on_alert
                        || (id.domain() == domain
                            && directory.user(&tocsin_mcptt::Uri::from(&id).into()).await?.is_none()) =>
                {
                    decide(&id, &adhoc_call::start).await?
                }
                _ => Err(Refusal::IdInUse),
            };
            match proposed {
                Err(Refusal::IdInUse) => decide(&directory.adhoc_id(request.key)?, &adhoc_call::start).await?,
                outcome => outcome,
            }
        }
        _ => Err(Refusal::explained(Warning::NotAllowedByLocalPolicy, "the session-type is not a known one")),
    };
    requests::log_criteria(caller, &outcome);
    announce_alert(service, &invite, &outcome).await;
    let response = outcome.map_or_else(SipResponse::from, |()| SipResponse::new(100));
    Ok(service.audited(response, caller, "sip", "call", &invite.request.info, None).await)
}

/// So that a repeat of the INVITE does not raise its alert again while PostgreSQL is away.
async fn announce_alert(service: &Controlling, invite: &Invite, outcome: &Result<(), Refusal>) {
    if outcome.is_ok() && invite.request.info.alert_ind == Some(true) && service.bus.has_jetstream() {
        accepted::announce(service, invite.key).await;
    }
}

fn rejoin(group: &Group, invite: &Invite) -> Result<Decision, Refusal> {
    match &group.call.session {
        Some(session) if session.kind == CallKind::Adhoc => adhoc_call::rejoin(group, invite),
        Some(session) if session.kind.is_private() => private_call::rejoin(group, invite),
        Some(_) => group_call::start_or_join(group, invite),
        None => Err(Warning::NoSuchCall.into()),
    }
}

/// A request within a dialog, or a CANCEL. The dialog's identifiers say who has sent it.
pub async fn within_dialog(
    service: &Arc<Controlling>,
    directory: &View,
    request: &SipRequest,
    within: &Within,
) -> Result<SipResponse> {
    let (groups, _) = tables::look_up(&service.pool, &within.dialog.call_id, request.key).await?;
    let mut found = find(service, directory, &groups, within).await?;
    // A member's first request may overtake the storing of their 200, which completes the dialog.
    for pause in [10, 40, 150, 500] {
        if found.is_none() && !groups.is_empty() && request.method != "CANCEL" {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            found = find(service, directory, &groups, within).await?;
        }
    }
    let Some(group) = found else { return Ok(SipResponse::new(481)) };
    let decide = async |procedure: &(dyn Fn(&Group) -> Result<Decision, Refusal> + Sync)| {
        let attributed =
            |group: &Group| Ok(procedure(group)?.asked_by(&group.call.legs[dialog::find(group, within)?].user));
        service.transact(directory, &group.id, Scope::CALL, None, attributed).await
    };
    let outcome = match request.method.as_str() {
        "CANCEL" => decide(&|group| dialog::cancel(group, within)).await?,
        "ACK" => {
            let answer = request.bodies().ok().and_then(|bodies| bodies.any_sdp);
            decide(&|group| dialog::ack(group, within, answer.as_ref())).await?
        }
        "BYE" => {
            let releases = request.headers("Reason").any(|reason| reason.to_ascii_lowercase().contains(RELEASE_REASON));
            decide(&|group| dialog::bye(group, within, releases)).await?
        }
        "INFO" => {
            decide(&|group| dialog::info(group, within, request.headers("Info-Package").next().is_some())).await?
        }
        _ => {
            let Ok(leg) = dialog::find(&group, within).map(|index| &group.call.legs[index]) else {
                return Ok(SipResponse::new(481));
            };
            let own = directory.controller_of(group.definition.as_deref())?;
            let protection = directory.dialog_protection(&leg.user, &leg.dialog.remote.uri, own).await?;
            let request = request.clone().decrypted(protection.as_deref());
            return Ok(modify(service, directory, &group, &request, within).await?.protected(protection));
        }
    };
    Ok(outcome.map_or_else(SipResponse::from, |()| SipResponse::new(200)))
}

async fn modify(
    service: &Arc<Controlling>,
    directory: &View,
    seen: &Group,
    request: &SipRequest,
    within: &Within,
) -> Result<SipResponse> {
    if let Some(answer) = answer_so_far(directory, seen, request.key) {
        return Ok(answer);
    }
    let (bodies, leg) = match (request.bodies(), dialog::find(seen, within)) {
        (Ok(bodies), Ok(index)) => (bodies, &seen.call.legs[index]),
        (Err(error), _) => return Ok(error.into()),
        (_, Err(refusal)) => return Ok(refusal.into()),
    };
    let originator = seen.adhoc.as_ref().map_or(&leg.user, |adhoc| &adhoc.originator);
    let mut invite = read(service, directory, &leg.user, originator, request, bodies).await?;
    // The INVITE that made the dialog had it, and a request within one need not.
    invite.request.has_icsi = true;
    if let Some((session, relay)) = seen.call.session.as_ref().and_then(|session| Some((session.id, session.relay?)))
        && urgency::to_be_ended(seen, &invite.request.info).is_some()
    {
        invite.talker =
            service.bus.at(relay.replica).request(&WhoTalks(session), Duration::from_millis(300)).await.ok().flatten();
    }
    if invite.request.info.alert_ind == Some(false) && urgency::to_be_ended(seen, &invite.request.info).is_some() {
        service.ensure_all_is_stored(&seen.id).await?;
    }
    let is_update = request.method == "UPDATE";
    let modify = |group: &Group| match group.call.leg_that_received(request.key) {
        Some(_) => Ok(Decision::accept()),
        None => match dialog::modify(group, &invite, is_update) {
            Err(refusal) if !is_update && dialog::raises_new_alert(group, &invite) => {
                lone_alert::despite(refusal, group, &invite)
            }
            outcome => outcome,
        }
        .map(|decision| decision.asked_by(&leg.user)),
    };
    let outcome =
        service.transact(directory, &seen.id, Scope::Call(&invite.request.whose_alerts()), None, modify).await?;
    requests::log_criteria(&leg.user, &outcome);
    announce_alert(service, &invite, &outcome).await;
    Ok(match outcome {
        Err(refusal) => {
            service
                .audited(refusal.into(), &leg.user, "sip", "change to a call", &Info::new().request_uri(&seen.id), None)
                .await
        }
        Ok(()) if is_update => {
            let group = repository::load(&service.reads, directory, &seen.id, Scope::CALL, None).await?.group;
            answer_so_far(directory, &group, request.key).unwrap_or_else(|| SipResponse::new(481))
        }
        Ok(()) => SipResponse::new(100),
    })
}

/// Of the groups that know a Call-ID, the one that has this dialog.
async fn find(service: &Controlling, directory: &View, groups: &[GroupId], within: &Within) -> Result<Option<Group>> {
    for id in groups {
        let group = repository::load(&service.reads, directory, id, Scope::CALL, None).await?.group;
        if dialog::find(&group, within).is_ok() {
            return Ok(Some(group));
        }
    }
    Ok(None)
}

fn answer_so_far(directory: &View, group: &Group, key: Uuid) -> Option<SipResponse> {
    let stored = Stored {
        directory,
        own: directory.controller_of(group.definition.as_deref()).ok()?,
        group: &group.id,
        call: &group.call,
        urgency: group.call.urgency(group.in_emergency),
    };
    Some(stored.answer(group.call.leg_that_received(key)?))
}

/// A listed functional alias stands for its holders. Also gives whether that leaves nobody.
async fn with_holders(directory: &View, list: Option<ResourceList>) -> Result<(Option<ResourceList>, bool)> {
    let Some(ResourceList(mut entries)) = list else { return Ok((None, false)) };
    let aliases = directory.alias_holders(entries.iter().map(|entry| &entry.user)).await?;
    for (alias, holders) in &aliases {
        let Some(named) = entries.extract_if(.., |entry| *entry.user == *alias).last() else { continue };
        entries.extend(ResourceList::of(holders).0.into_iter().map(|mut entry| {
            entry.removes = named.removes;
            entry
        }));
    }
    let is_vacant = entries.is_empty() && !aliases.is_empty();
    Ok((Some(ResourceList(entries)), is_vacant))
}

/// `originator` is whom a `near:` is measured from.
async fn read(
    service: &Controlling,
    directory: &View,
    sender: &McpttId,
    originator: &McpttId,
    sip: &SipRequest,
    bodies: Bodies,
) -> Result<Invite> {
    let location = bodies.location_to_copy().unwrap_or_default();
    let mut info = bodies.info.unwrap_or_default();
    if directory.partner_of(sender).is_none() {
        info.functional_alias = directory.if_active(sender, info.functional_alias).await?;
    }
    let only_entry = bodies.list.as_ref().filter(|list| list.0.len() == 1).map(|list| list.0[0].user.clone());
    let (list, names_vacant_aliases) = with_holders(directory, bodies.list).await?;
    let listed = list.as_ref().map(ResourceList::users).unwrap_or_default();
    let redirected_from = match &listed[..] {
        [callee] => directory.if_active(callee, info.called_functional_alias.clone()).await?,
        _ => None,
    };
    let (kind, mut uncallable) = (CallKind::named_in(&info), Vec::new());
    if kind.is_private() {
        let on_radio =
            directory.users(&Vec::from_iter(&listed)).await?.into_iter().flatten().filter(|it| it.is_on_radio());
        let refuses = |it: &Arc<Profile>| it.check_called_by(Some(sender), kind).is_err();
        uncallable.extend(on_radio.filter(refuses).map(|profile| profile.id.clone()));
    }
    let request = Request::new(directory, sender.clone(), sip.headers("Accept-Contact"), info, location).await?;
    let request = Request { is_for_call: true, from_dispatcher: sip.is_from_dispatcher(), ..request };
    let criteria = match request.info.criteria {
        Some(_) => Some(requests::check_criteria(service, directory, &request, originator, sip.received_at).await?),
        None => None,
    };
    let is_secured = request.info.end_to_end_security == Some(true);
    Ok(Invite {
        key: sip.key,
        within: sip.within.clone().unwrap_or_default(),
        sdp: bodies.any_sdp,
        is_from_socket: sip.socket_user.is_some(),
        list,
        names_vacant_aliases,
        names_one_alias: only_entry.is_some_and(|entry| !listed.contains(&entry)),
        follows_redirection: redirected_from.is_some(),
        uncallable,
        answer_mode: AnswerMode::asked(sip.headers("Answer-Mode").next(), sip.headers("Priv-Answer-Mode").next()),
        has_mcptt_tag: feature::accepts_mcptt(sip.headers("Accept-Contact")),
        resource_priority: sip
            .headers("Resource-Priority")
            .flat_map(|values| values.split(','))
            .map(|value| value.trim().to_owned())
            .collect(),
        timer: TimerHeaders::read(&sip.headers),
        criteria,
        preconfigured_group: if is_secured { directory.preconfigured_group(sender).await? } else { None },
        talker: None,
        request,
    })
}
