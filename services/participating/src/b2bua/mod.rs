//! One of our users in a call that a partner controls.
//!
//! This function stands between the two as a back-to-back user agent, and stores both dialogs. Each request is
//! passed on, and its response passed back. Unless the call needs a [`bridge`], SDP is not touched, and speech flows
//! directly between the client and the partner.

pub mod bridge;
mod permissions;
mod responses;

use std::time::Duration;

use anyhow::{Context, Result};
use sqlx::types::Json;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_bus::{
    Abandon, Contact, Dialog, Outgoing, Part, Party, Relay, SendRequests, SipRequest, SipResponse, Ticketed, Within,
};
use tocsin_database::{Pool, joined, parsed};
use tocsin_directory::{Partner, Profile, View};
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::protection::{Protection, SIGNATURES_CONTENT_TYPE};
use tocsin_mcptt::{Bodies, CallKind, GroupId, Info, McpttId, PublicIdentity, Warning, feature, info};
use uuid::Uuid;

use self::permissions::{has_alert_apart, unauthorised, vouched_for};
pub use self::responses::on_forwarded;
use crate::service::Participating;
use crate::{emergency, invitations};

/// The user part of our Contact starts with this.
const PREFIX: &str = "relay-";
/// The edge may send this many PRACKs after the first INVITE, so later requests are numbered beyond them.
const ROOM_FOR_PRACKS: u32 = 32;
/// The highest CSeq that there can be. None is stored, and any higher one will do (RFC 3261 12.2.2).
const LAST_SEQUENCE: u32 = i32::MAX as u32;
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

const OF_PRIVATE_CALLS: [&str; 4] = ["Answer-Mode", "Priv-Answer-Mode", "Alert-Info", "Feature-Caps"];

#[derive(sqlx::FromRow)]
struct Relayed {
    id: Uuid,
    user_id: String,
    partner: String,
    to_client: Json<Dialog>,
    to_partner: Json<Dialog>,
    kind: Json<CallKind>,
    private: Option<Json<Private>>,
    bridge: Option<Json<Relay>>,
}

/// What later requests of a private call need not repeat.
#[derive(serde::Serialize, serde::Deserialize)]
struct Private {
    name: GroupId,
    caller: McpttId,
}

/// Earlier releases know only `is_adhoc`, and read all columns. So what is new is kept within one of those.
const SELECT: &str = "
    SELECT id, user_id, partner, to_client, to_partner, to_partner->'private' AS private, to_partner->'bridge' AS bridge,
        coalesce(to_partner->'kind', CASE WHEN is_adhoc THEN '\"adhoc\"'::jsonb ELSE '\"prearranged\"' END) AS kind
    FROM relayed_calls WHERE";

fn select(condition: &str) -> sqlx::AssertSqlSafe<String> {
    sqlx::AssertSqlSafe(format!("{SELECT} {condition}"))
}

/// The relayed call whose session a Request-URI names.
pub fn named(request: &SipRequest) -> Option<Uuid> {
    request.uri.as_ref()?.user().strip_prefix(PREFIX)?.parse().ok()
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
    let earlier: Option<Relayed> = sqlx::query_as(select("id = $1 AND user_id = $2"))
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
    if let Some(refusal) = unauthorised(user, kind, &info, earlier.as_ref()) {
        return Ok(refusal);
    }
    if has_alert_apart(user, kind, &info) || bodies.sdp.is_none() {
        emergency::pass_on_without_call(service, directory, user, request, &bodies).await?;
    }
    if bodies.sdp.is_none() {
        return Ok(needs_offer());
    }
    let (own, within) = (&directory.own()?.participating, request.within.as_ref().context("no dialog")?);
    let mut to_partner = new_dialog(request.key, own);
    (to_partner.remote.uri, to_partner.target) =
        (partner.controlling.to_string(), session.unwrap_or_else(|| partner.controlling.to_string()));
    let mut call = Relayed {
        id: request.key,
        user_id: user.id.to_string(),
        partner: partner.domain.clone(),
        to_client: Json(within.dialog.clone()),
        to_partner: Json(to_partner),
        kind: Json(kind),
        private: earlier.and_then(|earlier| earlier.private),
        bridge: None,
    };
    let mut onward = call.onward(request, within, true, own, partner);
    onward.protection = directory.partner_protection(partner, own);
    if let Err(refusal) = call.begin_bridge(service, directory, &mut onward.parts, true).await? {
        emergency::pass_on_without_call(service, directory, user, request, &bodies).await?;
        return Ok(*refusal);
    }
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
    if bodies.sdp.is_none() {
        return Ok(needs_offer());
    }
    let to_client = Json(new_dialog(request.key, &partner.controlling));
    let mut call = Relayed {
        id: request.key,
        user_id: user.to_string(),
        partner: partner.domain.clone(),
        to_client,
        to_partner: Json(within.dialog.clone()),
        kind: Json(CallKind::of(bodies)),
        private: None,
        bridge: None,
    };
    let mut onward = call.onward(request, within, false, &directory.own()?.participating, partner);
    if call.kind.is_private() {
        let own =
            request.headers.iter().filter(|(name, _)| OF_PRIVATE_CALLS.iter().any(|it| it.eq_ignore_ascii_case(name)));
        onward.headers.extend(own.cloned());
        onward.reports_ringing = true;
        let info = bodies.info.as_ref().context("no mcptt-info")?;
        let caller = info.calling_user_id.clone().context("no caller")?;
        // Another vendor names no group in a private call.
        let of_pair = || GroupId::of_private_call(&partner.domain, call.kind.0, &caller, std::slice::from_ref(user));
        call.private = Some(Json(Private { name: info.calling_group_id.clone().map_or_else(of_pair, Ok)?, caller }));
    }
    let caller = bodies.info.as_ref().and_then(|info| info.calling_user_id.as_ref());
    // The partner has checked its user's right to listen, but it is our user who is heard.
    if call.kind.0 == CallKind::AmbientListening {
        let entry = Entry::new(Action::ListeningBegun, joined(caller), "sip", user);
        audit::append(&service.pool, &[entry.with_detail(format!("by way of {}", partner.domain))]).await?;
    }
    let invitation = vec![(user, within.dialog.call_id.as_str(), &mut onward)];
    if let Some(refusal) = invitations::address(service, call.kind.0, caller, invitation).await?.pop().flatten() {
        return Ok(refusal);
    }
    call.to_client = Json(onward.dialog.clone());
    if let Err(refusal) = call.begin_bridge(service, directory, &mut onward.parts, false).await? {
        return Ok(*refusal);
    }
    call.start(&service.pool, onward).await
}

/// The edge acknowledges the other side's 200 at once, so an answer in an ACK could not be passed on.
fn needs_offer() -> SipResponse {
    SipResponse::new(488).because("there is no SDP offer")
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

/// Each hop signs anew.
fn without_signatures(parts: &[Part]) -> Vec<Part> {
    parts.iter().filter(|part| !has_type(&part.content_type, SIGNATURES_CONTENT_TYPE)).cloned().collect()
}

fn forwarding(request: Outgoing) -> SipResponse {
    let mut response = SipResponse::default();
    response.forward = Some(request.into());
    response
}

fn passed_on(headers: &[(String, String)]) -> impl Iterator<Item = (String, String)> {
    headers
        .iter()
        .filter(|(name, _)| PASSED_ON.iter().any(|known| known.eq_ignore_ascii_case(name)))
        .filter_map(without_100rel)
}

/// Provisional responses are not passed back, so on each side they are up to the edge.
fn without_100rel((name, value): &(String, String)) -> Option<(String, String)> {
    if !["Supported", "Require"].iter().any(|it| it.eq_ignore_ascii_case(name)) {
        return Some((name.clone(), value.clone()));
    }
    let tags = Vec::from_iter(value.split(',').map(str::trim).filter(|tag| !tag.eq_ignore_ascii_case("100rel")));
    (!tags.is_empty()).then(|| (name.clone(), tags.join(", ")))
}

impl Relayed {
    /// The call that a request belongs to, and whether the request is the client's.
    async fn find(pool: &Pool, within: &Within) -> sqlx::Result<Option<(Self, bool)>> {
        let condition = "(to_client->>'call_id' = $1 OR to_partner->>'call_id' = $1) AND NOT is_over";
        let mut calls: Vec<Self> = Vec::new();
        // The far side's first request may overtake the storing of its 200, which completes its dialog.
        for pause in [10, 40, 150, 500, 0] {
            calls = sqlx::query_as(select(condition)).bind(&within.dialog.call_id).fetch_all(pool).await?;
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
        sqlx::query("INSERT INTO relayed_calls VALUES ($1, $2, $3, $4, $5 || jsonb_strip_nulls(jsonb_build_object('kind', $7::jsonb, 'private', $8::jsonb, 'bridge', $9::jsonb)), $6, false, now() + interval '4 minutes') ON CONFLICT DO NOTHING")
            .bind(self.id)
            .bind(&self.user_id)
            .bind(&self.partner)
            .bind(&self.to_client)
            .bind(&self.to_partner)
            .bind(self.kind.0 == CallKind::Adhoc)
            .bind(self.kind)
            .bind(&self.private)
            .bind(self.bridge)
            .execute(pool)
            .await?;
        Ok(forwarding(onward.with_header("P-Asserted-Service", feature::ICSI)))
    }

    /// Sends a BYE to both sides, unless the call is still ringing.
    async fn hang_up(&self, service: &Participating) -> Result<()> {
        let directory = service.directory.view().await?;
        let is_answered = !self.to_client.remote.tag.is_empty() && !self.to_partner.remote.tag.is_empty();
        let Some(partner) = directory.partner(&self.partner).filter(|_| is_answered) else { return Ok(()) };
        let (mut bye, within) = (SipRequest::default(), Within { sequence: LAST_SEQUENCE, ..Within::default() });
        bye.method = "BYE".into();
        let (own, ticket) = (&directory.own()?.participating, serde_json::value::to_raw_value(&())?);
        let onward = |is_from_client| Ticketed {
            ticket: ticket.clone(),
            request: self.onward(&bye, &within, is_from_client, own, partner),
        };
        service.bus.publish(&SendRequests([true, false].map(onward).into())).await?;
        self.close_bridge(service).await;
        let query = "UPDATE relayed_calls SET is_over = true, expires_at = now() WHERE id = $1";
        Ok(sqlx::query(query).bind(self.id).execute(&service.pool).await.map(drop)?)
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
        let sequence = if within.is_initial {
            within.sequence
        } else {
            within.sequence.saturating_add(ROOM_FOR_PRACKS).min(LAST_SEQUENCE)
        };
        let mut onward =
            Outgoing::new(self.transaction(within.sequence, is_from_client), &request.method, dialog, sequence)
                .with_header("P-Asserted-Identity", format!("<{identity}>"));
        onward.next_hop = partner.next_hop.clone().filter(|_| is_from_client);
        onward.contact =
            self.contact(!is_from_client).filter(|_| matches!(request.method.as_str(), "INVITE" | "UPDATE"));
        onward.headers.extend(passed_on(&request.headers));
        onward.parts = without_signatures(&request.parts);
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
    let Some((mut call, is_from_client)) = Relayed::find(&service.pool, within).await? else { return Ok(None) };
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
        "ACK" => SipResponse::new(200),
        "INVITE" if bodies.sdp.is_none() => needs_offer(),
        "CANCEL" => {
            service.bus.publish(&Abandon(onward.id)).await?;
            SipResponse::new(200)
        }
        _ if onward.dialog.remote.tag.is_empty() => SipResponse::new(481),
        _ => {
            if let Some(info) = bodies.info.clone().filter(|_| is_from_client) {
                let user =
                    directory.user(&parsed(&call.user_id)?).await?.context("the user is no longer in the directory")?;
                if let Some(refusal) = unauthorised(&user, call.kind.0, &info, Some(&call)) {
                    return Ok(Some(refusal.protected(near)));
                }
                if request.method == "INVITE" && has_alert_apart(&user, call.kind.0, &info) {
                    emergency::pass_on_without_call(service, directory, &user, request, &bodies).await?;
                }
                let mut info = vouched_for(directory, info, &user, call.kind.0).await?;
                if call
                    .private
                    .as_ref()
                    .zip(user.alert_recipient.as_ref())
                    .is_some_and(|(private, only)| private.caller != *only)
                {
                    info.alert_ind = info.alert_ind.map(|_| false);
                }
                if let Some(refusal) = emergency::beyond_own_alert(directory, &info).await? {
                    return Ok(Some(refusal.protected(near)));
                }
                set_info(&mut onward, &info);
            }
            match call.lead_over_bridge(service, directory, &mut onward.parts, is_from_client).await? {
                Ok(()) => forwarding(onward),
                Err(refusal) if !is_from_client => *refusal,
                // The partner never sees this request, and so not an alert that is in it.
                Err(refusal) if call.private.is_some() => {
                    let cause = "no media service could carry the call".into();
                    responses::report_lost_alert(service, &call, request.received_at, &bodies, cause).await?;
                    *refusal
                }
                Err(refusal) => {
                    if let Some(user) = directory.user(&parsed(&call.user_id)?).await? {
                        emergency::pass_on_without_call(service, directory, &user, request, &bodies).await?;
                    }
                    *refusal
                }
            }
        }
    }))
}

/// Ends the calls of these users, who are separated by blanks. One that is still ringing is ended once it is answered.
pub async fn hang_up_on(service: &Participating, users: &str) -> Result<()> {
    let query = select("user_id = ANY(string_to_array($1, ' ')) AND NOT is_over");
    let calls: Vec<Relayed> = sqlx::query_as(query).bind(users).fetch_all(&service.pool).await?;
    for call in calls {
        call.hang_up(service).await?;
    }
    Ok(())
}

pub async fn remove_expired(pool: &Pool) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM relayed_calls WHERE expires_at < now()").execute(pool).await.map(drop)
}
