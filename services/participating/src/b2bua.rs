//! One of our users in a call that a partner controls.
//!
//! This function stands between the two as a back-to-back user agent, and stores both dialogs. Each request is
//! passed on with its own CSeq, and its response passed back. SDP is not touched, so speech flows directly between
//! the client and the partner.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use sqlx::types::Json;
use tocsin_bus::{
    Abandon, AlertElsewhere, Contact, Dialog, Forwarded, Outgoing, Part, Party, SendRequests, Sighting, SipRequest,
    SipResponse, Ticketed, Within,
};
use tocsin_database::{Pool, parsed, within_deadline};
use tocsin_directory::{Partner, Profile, View};
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::protection::Protection;
use tocsin_mcptt::{
    Bodies, CallKind, GroupId, Info, McpttId, Permission, PublicIdentity, Urgency, Warning, feature, info,
};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use tracing::Instrument;
use uuid::Uuid;

use crate::service::Participating;
use crate::{affiliation, emergency, invitations};

/// The user part of our Contact starts with this.
const PREFIX: &str = "relay-";
/// Fields that mean the same on both sides.
const PASSED_ON: [&str; 12] = [
    "Accept-Contact",
    "Reject-Contact",
    "Resource-Priority",
    "Supported",
    "Require",
    "Session-Expires",
    "Min-SE",
    "Reason",
    "Info-Package",
    "Recv-Info",
    "Content-Disposition",
    "P-Answer-State",
];

#[derive(sqlx::FromRow)]
struct Relayed {
    id: Uuid,
    user_id: String,
    partner: String,
    to_client: Json<Dialog>,
    to_partner: Json<Dialog>,
    #[sqlx(rename = "is_adhoc", try_from = "bool")]
    kind: StoredKind,
}

struct StoredKind(CallKind);

impl From<bool> for StoredKind {
    fn from(is_adhoc: bool) -> Self {
        Self(CallKind::adhoc_if(is_adhoc))
    }
}

/// The relayed call whose session a Request-URI names.
pub fn named(request: &SipRequest) -> Option<Uuid> {
    request.uri.as_ref()?.user().strip_prefix(PREFIX)?.parse().ok()
}

/// A partner does not have our user's profile, so this refuses what it does not cover (17.3.2.1.1 step 9, 6.3.3.1.13).
fn unauthorised(user: &Profile, kind: CallKind, info: &Info, is_in_call: bool) -> Option<SipResponse> {
    if kind == CallKind::Adhoc
        && !is_in_call
        && !(user.may(Permission::AdhocCall) && user.may(Permission::CallOnAdhocAlertGroup))
    {
        return Some(Warning::MayNotStartAdhocCall.into());
    }
    let refusal = || SipResponse::new(403).with_part(&Urgency::most_in(info).indicate_for(Info::new(), false, kind));
    allowed_urgency(user, kind, info).is_none().then(refusal)
}

fn allowed_urgency(user: &Profile, kind: CallKind, info: &Info) -> Option<Urgency> {
    Urgency::readings(info).find(|urgency| match urgency.permission_for(kind) {
        Some(permission) => user.may(permission),
        None => Urgency::most_in(info) == Urgency::Normal || user.may(Permission::ActivateAlert),
    })
}

/// The call goes ahead without an alert that the user may not raise. Indicators that have several readings are
/// replaced by the one that the user is allowed, because the partner cannot know which that is.
async fn vouched_for(directory: &View, mut info: Info, user: &Profile, kind: CallKind) -> Result<Info> {
    let has_alert = info.alert_ind == Some(true) && user.may(Permission::ActivateAlert);
    match allowed_urgency(user, kind, &info) {
        Some(Urgency::Emergency) => {
            info = Urgency::Emergency.indicate_for(info, true, kind);
            (info.imminentperil_ind, info.alert_ind) = (None, kind.carries_alerts().then_some(has_alert));
        }
        Some(Urgency::ImminentPeril) => {
            (info.emergency_ind, info.adhoc_emergency_ind, info.alert_ind) = (None, None, None)
        }
        _ if has_alert => info.alert_ind = None,
        _ => info.alert_ind = info.alert_ind.map(|_| false),
    }
    emergency::vouched_for(directory, info, user).await
}

/// Only an emergency call can carry an alert (6.3.3.1.17). Beside any other, it has to go by MESSAGE.
fn has_alert_apart(user: &Profile, kind: CallKind, info: &Info) -> bool {
    kind.carries_alerts()
        && user.may(Permission::ActivateAlert)
        && allowed_urgency(user, kind, info) != Some(Urgency::Emergency)
}

/// A client calls a partner's group, or rejoins a partner's call.
pub async fn to_partner(
    service: &Participating,
    directory: &View,
    user: &Profile,
    request: &SipRequest,
    bodies: Bodies,
    group: Option<&GroupId>,
) -> Result<SipResponse> {
    let earlier: Option<Relayed> = sqlx::query_as("SELECT * FROM relayed_calls WHERE id = $1 AND user_id = $2")
        .bind(named(request))
        .bind(user.id.as_str())
        .fetch_optional(&service.pool)
        .await?;
    let (partner, session) = match (&earlier, group) {
        (Some(earlier), _) => (directory.partner(&earlier.partner), Some(earlier.to_partner.target.clone())),
        (None, Some(group)) => (directory.partner_of(group), None),
        (None, None) => return Ok(Warning::NoSuchCall.into()),
    };
    let Some(partner) = partner else { return Ok(Warning::NoControllingFunction.into()) };
    let kind = earlier.as_ref().map_or(CallKind::of(&bodies), |earlier| earlier.kind.0);
    let info = bodies.info.clone().unwrap_or_default();
    if let Some(refusal) = unauthorised(user, kind, &info, earlier.is_some()) {
        return Ok(refusal);
    }
    if has_alert_apart(user, kind, &info) {
        emergency::pass_on_without_call(service, directory, user, request, &bodies).await?;
    }
    let (own, within) = (&directory.own()?.participating, request.within.as_ref().context("no dialog")?);
    let mut to_partner = new_dialog(request.key, own);
    (to_partner.remote.uri, to_partner.target) =
        (partner.controlling.to_string(), session.unwrap_or_else(|| partner.controlling.to_string()));
    let call = Relayed {
        id: request.key,
        user_id: user.id.to_string(),
        partner: partner.domain.clone(),
        to_client: Json(within.dialog.clone()),
        to_partner: Json(to_partner),
        kind: StoredKind(kind),
    };
    let mut onward = call.onward(request, within, true, own, partner);
    onward.protection = directory.partner_protection(partner, own);
    set_info(&mut onward, &vouched_for(directory, info, user, kind).await?);
    call.start(&service.pool, onward).await
}

/// A partner invites one of our users.
pub async fn to_client(
    service: &Participating,
    directory: &View,
    partner: &Partner,
    request: &SipRequest,
    bodies: &Bodies,
    user: &McpttId,
) -> Result<SipResponse> {
    let within = request.within.as_ref().context("no dialog")?;
    let to_client = Json(new_dialog(request.key, &partner.controlling));
    let mut call = Relayed {
        id: request.key,
        user_id: user.to_string(),
        partner: partner.domain.clone(),
        to_client,
        to_partner: Json(within.dialog.clone()),
        kind: StoredKind(CallKind::of(bodies)),
    };
    let mut onward = call.onward(request, within, false, &directory.own()?.participating, partner);
    let invitation = vec![(user, within.dialog.call_id.as_str(), &mut onward)];
    if let Some(refusal) = invitations::address(service, call.kind.0, invitation).await?.pop().flatten() {
        return Ok(refusal);
    }
    call.to_client = Json(onward.dialog.clone());
    call.start(&service.pool, onward).await
}

/// The same for every repeat of the INVITE.
fn new_dialog(key: Uuid, from: &PublicIdentity) -> Dialog {
    let token = Uuid::from_u128(!key.as_u128()).simple().to_string();
    Dialog { local: Party { uri: from.to_string(), tag: token[..16].into() }, call_id: token, ..Dialog::default() }
}

fn set_info(request: &mut Outgoing, info: &Info) {
    request.parts.retain(|part| !has_type(&part.content_type, info::CONTENT_TYPE));
    request.parts.push(Part::from(info));
}

fn forwarding(request: Outgoing) -> SipResponse {
    let mut response = SipResponse::default();
    response.forward = Some(request.into());
    response
}

fn passed_on(headers: &[(String, String)]) -> impl Iterator<Item = (String, String)> {
    headers.iter().filter(|(name, _)| PASSED_ON.iter().any(|known| known.eq_ignore_ascii_case(name))).cloned()
}

impl Relayed {
    /// The call that a request belongs to, and whether the request is the client's.
    async fn find(pool: &Pool, within: &Within) -> sqlx::Result<Option<(Self, bool)>> {
        let query = "SELECT * FROM relayed_calls WHERE (to_client->>'call_id' = $1 OR to_partner->>'call_id' = $1) AND NOT is_over";
        let mut calls: Vec<Self> = Vec::new();
        // The far side's first request may overtake the storing of its 200, which completes its dialog.
        for pause in [10, 40, 150, 500, 0] {
            calls = sqlx::query_as(query).bind(&within.dialog.call_id).fetch_all(pool).await?;
            let mut dialogs = calls.iter().flat_map(|call| [&call.to_client, &call.to_partner]);
            if !dialogs.any(|dialog| dialog.call_id == within.dialog.call_id && dialog.remote.tag.is_empty()) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
        let side = |call: &Self| {
            [(&call.to_client, true), (&call.to_partner, false)]
                .into_iter()
                .find(|(dialog, _)| dialog.is(&within.dialog))
                .map(|(_, side)| side)
        };
        Ok(calls.into_iter().find_map(|call| side(&call).map(|is_from_client| (call, is_from_client))))
    }

    async fn start(&self, pool: &Pool, onward: Outgoing) -> Result<SipResponse> {
        sqlx::query("INSERT INTO relayed_calls VALUES ($1, $2, $3, $4, $5, $6, false, now() + interval '4 minutes') ON CONFLICT DO NOTHING")
            .bind(self.id)
            .bind(&self.user_id)
            .bind(&self.partner)
            .bind(&self.to_client)
            .bind(&self.to_partner)
            .bind(self.kind.0 == CallKind::Adhoc)
            .execute(pool)
            .await?;
        Ok(forwarding(onward.with_header("P-Asserted-Service", feature::ICSI)))
    }

    /// The keys for the client's side, or for the partner's.
    async fn protection(&self, directory: &View, of_client: bool) -> Result<Option<Box<Protection>>> {
        let own = &directory.own()?.participating;
        Ok(match of_client {
            true => directory.dialog_protection(&parsed(&self.user_id)?, &self.to_client.remote.uri, own).await?,
            false => directory.partner(&self.partner).and_then(|partner| directory.partner_protection(partner, own)),
        })
    }

    fn transaction(&self, sequence: u32, is_from_client: bool) -> Uuid {
        Uuid::from_u128(self.id.as_u128() ^ u128::from(sequence) << 1 ^ u128::from(is_from_client))
    }

    /// Towards the client we stand for the partner's focus.
    fn contact(&self, is_for_client: bool) -> Option<Contact> {
        Some(Contact { user: format!("{PREFIX}{}", self.id.simple()), is_focus: is_for_client })
    }

    fn onward(
        &self,
        request: &SipRequest,
        within: &Within,
        is_from_client: bool,
        own: &PublicIdentity,
        partner: &Partner,
    ) -> Outgoing {
        let (dialog, identity) =
            if is_from_client { (&self.to_partner, own) } else { (&self.to_client, &partner.controlling) };
        let mut onward =
            Outgoing::new(self.transaction(within.sequence, is_from_client), &request.method, dialog, within.sequence)
                .with_header("P-Asserted-Identity", format!("<{identity}>"));
        onward.next_hop = partner.next_hop.clone().filter(|_| is_from_client);
        onward.contact =
            self.contact(!is_from_client).filter(|_| matches!(request.method.as_str(), "INVITE" | "UPDATE"));
        onward.headers.extend(passed_on(&request.headers));
        onward.parts.clone_from(&request.parts);
        onward
    }
}

/// A request within a dialog, or a CANCEL. Gives nothing if it is not of a relayed call.
pub async fn within_dialog(
    service: &Participating,
    directory: &View,
    request: &SipRequest,
    within: &Within,
) -> Result<Option<SipResponse>> {
    let Some((call, is_from_client)) = Relayed::find(&service.pool, within).await? else { return Ok(None) };
    let partner = directory.partner(&call.partner).context("the partner is no longer in the directory")?;
    let near = call.protection(directory, is_from_client).await?;
    let request = &request.clone().decrypted(near.as_deref());
    let mut onward = call.onward(request, within, is_from_client, &directory.own()?.participating, partner);
    onward.protection = call.protection(directory, !is_from_client).await?;
    let bodies = match request.bodies() {
        Ok(bodies) => bodies,
        // What cannot be read cannot be vouched for, but must not keep a call from ending.
        Err(_) if matches!(request.method.as_str(), "ACK" | "BYE" | "CANCEL") => {
            onward.parts.clear();
            Bodies::default()
        }
        Err(error) => return Ok(Some(error.into())),
    };
    Ok(Some(match request.method.as_str() {
        // The edge has acknowledged the other side's 200 already, so an answer in this ACK could not be passed on.
        "ACK" => SipResponse::new(200),
        "INVITE" if bodies.sdp.is_none() => SipResponse::new(488).because("there is no SDP offer"),
        "CANCEL" => {
            service.bus.publish(&Abandon(onward.id)).await?;
            SipResponse::new(200)
        }
        _ if onward.dialog.remote.tag.is_empty() => SipResponse::new(481),
        _ => {
            if let Some(info) = bodies.info.clone().filter(|_| is_from_client) {
                let user =
                    directory.user(&parsed(&call.user_id)?).await?.context("the user is no longer in the directory")?;
                if let Some(refusal) = unauthorised(&user, call.kind.0, &info, true) {
                    return Ok(Some(refusal.protected(near)));
                }
                if request.method == "INVITE" && has_alert_apart(&user, call.kind.0, &info) {
                    emergency::pass_on_without_call(service, directory, &user, request, &bodies).await?;
                }
                let info = vouched_for(directory, info, &user, call.kind.0).await?;
                if let Some(refusal) = emergency::beyond_own_alert(directory, &info).await? {
                    return Ok(Some(refusal.protected(near)));
                }
                set_info(&mut onward, &info);
            }
            forwarding(onward)
        }
    }))
}

/// Stores what a response changes, and gives the one to pass back.
pub async fn on_forwarded(service: Arc<Participating>, Forwarded { request, response }: Forwarded) -> SipResponse {
    let storing = async {
        let within = request.within.as_ref().context("no dialog")?;
        let mut back = response.relayed();
        back.headers.extend(passed_on(&response.headers));
        let Some((mut call, is_from_client)) = Relayed::find(&service.pool, within).await? else {
            return anyhow::Ok(back);
        };
        back.protection = call.protection(&*service.directory.view().await?, is_from_client).await?;
        let (near, far) = if is_from_client {
            (&mut call.to_client, &mut call.to_partner)
        } else {
            (&mut call.to_partner, &mut call.to_client)
        };
        let refreshes = response.is_success() && matches!(request.method.as_str(), "INVITE" | "UPDATE");
        if let Some(answered) = response.within.as_ref().filter(|_| refreshes) {
            near.refresh_target(&within.dialog);
            if within.is_initial {
                far.0 = answered.dialog.clone()
            } else {
                far.refresh_target(&answered.dialog)
            }
            (back.contact, back.warning, back.parts) =
                (call.contact(is_from_client), response.warning.clone(), response.parts.clone());
        }
        let bodies = request.clone().decrypted(back.protection.as_deref()).bodies().unwrap_or_default();
        if request.method == "INVITE" && response.is_success() {
            report_alert(&service, &parsed(&call.user_id)?, is_from_client, request.received_at, &bodies).await?;
        }
        let is_urgent = |info: &&Info| {
            within.is_initial
                && is_from_client
                && CallKind::of(&bodies) == CallKind::Prearranged
                && Urgency::is_asked_in(info)
        };
        if let Some(group) = bodies.info.as_ref().filter(is_urgent).and_then(Info::requested_group) {
            affiliation::conclude(&service, &parsed(&call.user_id)?, &group, request.key, response.is_success()).await;
        }
        // These say that the partner lacks room, a codec or a server, and it may have dropped the alert with the call.
        // After a late one, the user may have cancelled it already.
        let is_prompt = tocsin_runtime::unix_micros() - request.received_at < WAIT_FOR_SERVICE.as_micros() as i64;
        if is_from_client
            && is_prompt
            && request.method == "INVITE"
            && matches!(response.status, 486 | 488 | 500..600 | 606)
        {
            let (user, invite) = (parsed(&call.user_id)?, request.clone());
            service.process.spawn(raise_alert_alone(service.clone(), user, invite, bodies.clone()).in_current_span());
        }
        let has_failed = within.is_initial && !response.is_success();
        // Each refresh of the session keeps the row for longer than any session timer runs. Responses are stored in any
        // order, so one changes only what it is about, and none changes a call that is over.
        sqlx::query(
            "WITH failed AS (DELETE FROM relayed_calls WHERE id = $1 AND $5)
             UPDATE relayed_calls SET to_client = coalesce($2, to_client), to_partner = coalesce($3, to_partner), is_over = $4,
                 expires_at = now() + CASE WHEN $4 THEN interval '1 hour' ELSE interval '1 day' END
             WHERE id = $1 AND NOT $5 AND NOT is_over",
        )
        .bind(call.id)
        .bind(refreshes.then_some(&call.to_client))
        .bind(refreshes.then_some(&call.to_partner))
        .bind(request.method == "BYE" || response.status == 481)
        .bind(has_failed)
        .execute(&service.pool)
        .await?;
        Ok(back)
    };
    within_deadline(storing).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot store a relayed call's dialog");
        SipResponse::try_again()
    })
}

/// Tells the control room of an alert that an accepted INVITE has raised or ended.
async fn report_alert(
    service: &Participating,
    user: &McpttId,
    is_from_client: bool,
    at: i64,
    bodies: &Bodies,
) -> Result<()> {
    let (Some(info), directory) = (&bodies.info, service.directory.view().await?) else { return Ok(()) };
    let alert = if is_from_client {
        // Only the partner knows whether it has ended an alert, and it tells the members if so.
        let may_alert = directory.user(user).await?.is_some_and(|user| user.may(Permission::ActivateAlert));
        let group = info.requested_group().filter(|_| may_alert && info.alert_ind == Some(true));
        group
            .and_then(|group| AlertElsewhere::in_invite(group, &info.clone().calling_user_id(user), at, Sighting::Sent))
    } else {
        let group = info.calling_group_id.clone();
        group.and_then(|group| AlertElsewhere::in_invite(group, info, at, Sighting::Notified(user.clone())))
    };
    if let Some(alert) = alert.filter(|alert| directory.partner_of(&alert.group).is_some()) {
        let alert = alert.with(bodies.location_to_copy().unwrap_or_default().as_ref(), None);
        if !is_from_client {
            AlertElsewhere { sighting: Sighting::Answered(user.clone()), ..alert.clone() }.report(&service.bus);
        }
        alert.report(&service.bus);
    }
    Ok(())
}

/// Ends the calls of these users, who are separated by blanks. One that is still ringing is ended once it is answered.
pub async fn hang_up_on(service: &Participating, users: &str) -> Result<()> {
    // No CSeq is stored, and any higher one will do (RFC 3261 12.2.2).
    const LAST_SEQUENCE: u32 = i32::MAX as u32;
    let query = "SELECT * FROM relayed_calls WHERE user_id = ANY(string_to_array($1, ' ')) AND NOT is_over";
    let calls: Vec<Relayed> = sqlx::query_as(query).bind(users).fetch_all(&service.pool).await?;
    let directory = service.directory.view().await?;
    for call in calls.iter().filter(|it| !it.to_client.remote.tag.is_empty() && !it.to_partner.remote.tag.is_empty()) {
        let Some(partner) = directory.partner(&call.partner) else { continue };
        let (mut bye, within) = (SipRequest::default(), Within { sequence: LAST_SEQUENCE, ..Within::default() });
        bye.method = "BYE".into();
        let (own, ticket) = (&directory.own()?.participating, serde_json::value::to_raw_value(&())?);
        let onward = |is_from_client| Ticketed {
            ticket: ticket.clone(),
            request: call.onward(&bye, &within, is_from_client, own, partner),
        };
        service.bus.publish(&SendRequests([true, false].map(onward).into())).await?;
        let query = "UPDATE relayed_calls SET is_over = true, expires_at = now() WHERE id = $1";
        sqlx::query(query).bind(call.id).execute(&service.pool).await?;
    }
    Ok(())
}

async fn raise_alert_alone(service: Arc<Participating>, user: McpttId, invite: SipRequest, bodies: Bodies) {
    let raising = async {
        let directory = within_deadline(service.directory.view()).await?;
        let user = within_deadline(directory.user(&user)).await?.context("the user is no longer in the directory")?;
        emergency::pass_on_without_call(&service, &directory, &user, &invite, &bodies).await
    };
    if let Err(error) = raising.await {
        tracing::warn!(%error, %user, "a partner has taken neither a call nor its alert");
    }
}

pub async fn remove_expired(pool: &Pool) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM relayed_calls WHERE expires_at < now()").execute(pool).await.map(drop)
}
