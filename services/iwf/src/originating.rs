//! A radio user raises or cancels an alert (TS 29.379 12.1).

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tocsin_bus::{AlertElsewhere, EmergencyNotification, Located, RadioNews, Recipient, Sighting};
use tocsin_database::within_deadline;
use tocsin_http::{Body, IdempotencyKey, Place, Problem, digest};
use tocsin_mcptt::{Fix, GroupId, Info, Location, McpttId, Permission, Position};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::news::News;
use crate::{Iwf, idempotency, queue, radio_user};

/// A radio user's alert. It needs either a group or criteria. Only a wrong one of those, or a wrong `user`, stops it.
#[derive(Deserialize, ToSchema)]
pub struct RadioAlert {
    #[schema(value_type = String, example = "sip:radio7@example.org")]
    user: McpttId,
    #[schema(value_type = Option<String>, example = "sip:crew@example.org")]
    group: Option<GroupId>,
    /// Makes it an adhoc alert. Beside a group, they are ignored.
    criteria: Option<String>,
    /// A Place. One that cannot be read is ignored.
    position: Option<Value>,
    #[serde(flatten)]
    #[schema(ignore)]
    unknown: BTreeMap<String, Value>,
}

/// A radio user's cancellation.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RadioCancellation {
    #[schema(value_type = String, example = "sip:radio7@example.org")]
    user: McpttId,
    #[schema(value_type = String, example = "sip:crew@example.org")]
    group: GroupId,
    /// Whose alert it is, if not the user's own.
    #[schema(value_type = Option<String>)]
    originator: Option<McpttId>,
    /// Whether the group is that of an adhoc alert. By default, if its name starts with `adhoc-`.
    adhoc: Option<bool>,
    /// Whether to end the group's in-progress emergency too.
    end_emergency: Option<bool>,
    /// Where the user is now.
    /// A Place. One that cannot be read is ignored.
    position: Option<Value>,
}

/// The group's controlling function has accepted the request.
#[derive(Default, Serialize, ToSchema)]
pub struct RadioAccepted {
    /// What was left out of it, and why.
    ignored: Vec<String>,
    /// The group that has been made for an adhoc alert.
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<String>,
}

impl RadioAccepted {
    fn position(&mut self, given: Option<Value>) -> Option<Position> {
        let place = serde_json::from_value::<Place>(given?).map_err(|error| error.to_string());
        let position = place.and_then(|place| Ok(Position::try_from(place)?));
        let position = position.and_then(|it| if it.is_fix() { Ok(it) } else { Err("0/0 is taken as no fix".into()) });
        position.map_err(|cause| self.ignored.push(format!("position: {cause}"))).ok()
    }
}

/// Raise a radio user's alert
#[utoipa::path(post, path = "/v1/iwf/alerts", operation_id = "raise_radio_alert", tag = "iwf", request_body = RadioAlert,
    params(("Idempotency-Key" = Option<String>, Header, max_length = 256, description = "The same for every repeat")),
    responses((status = 200, description = "Stored", body = RadioAccepted), Problem))]
pub async fn raise(
    State(service): State<Arc<Iwf>>,
    key: IdempotencyKey,
    Body(RadioAlert { user, group, criteria, position, unknown }): Body<RadioAlert>,
) -> Result<Json<RadioAccepted>, Problem> {
    let mut accepted = RadioAccepted::default();
    accepted.ignored.extend(unknown.keys().map(|name| format!("{name}: unknown field")));
    let position = accepted.position(position);
    let info = match (&group, criteria) {
        (Some(group), criteria) => {
            accepted.ignored.extend(criteria.map(|_| "criteria: the alert has a group".into()));
            Info::new().request_uri(group).alert_ind(true)
        }
        (None, Some(criteria)) => Info::new().adhoc_alert_ind(true).criteria(criteria),
        (None, None) => return Err(Problem::of_field(400, "group", "give either a group or criteria")),
    };
    let alerted = pass_on(&service, key, &user, info, position).await?;
    accepted.group = group.is_none().then(|| alerted.to_string());
    Ok(Json(accepted))
}

/// Cancel an alert in a radio user's name
#[utoipa::path(post, path = "/v1/iwf/cancellations", operation_id = "cancel_radio_alert", tag = "iwf", request_body = RadioCancellation,
    params(("Idempotency-Key" = Option<String>, Header, max_length = 256, description = "The same for every repeat")),
    responses((status = 200, description = "Stored", body = RadioAccepted), Problem))]
pub async fn cancel(
    State(service): State<Arc<Iwf>>,
    key: IdempotencyKey,
    Body(RadioCancellation { user, group, originator, adhoc, end_emergency, position }): Body<RadioCancellation>,
) -> Result<Json<RadioAccepted>, Problem> {
    let (mut accepted, mut info) = (RadioAccepted::default(), Info::new().request_uri(&group).alert_ind(false));
    info.originated_by = originator.filter(|originator| *originator != user);
    info.emergency_ind = (end_emergency == Some(true)).then_some(false);
    let is_defined =
        within_deadline(within_deadline(service.directory.last_view()).await?.group(&group)).await?.is_some();
    if !is_defined && adhoc.unwrap_or(group.looks_adhoc()) {
        (info.alert_ind, info.emergency_ind, info.adhoc_alert_ind) = (None, None, Some(false));
    }
    pass_on(&service, key, &user, info, accepted.position(position)).await?;
    Ok(Json(accepted))
}

/// To our controlling service, or to that of the partner in whose domain the group lies. Gives the group.
async fn pass_on(
    service: &Iwf,
    key: IdempotencyKey,
    user: &McpttId,
    mut info: Info,
    position: Option<Position>,
) -> Result<GroupId, Problem> {
    let directory = within_deadline(service.directory.last_view()).await?;
    let profile = within_deadline(directory.user(user)).await?;
    radio_user("user", user, profile.as_deref())?;
    // The radio stands for one client, whose ID never changes.
    let client = digest([user.as_str()]).urn().to_string();
    info = info.calling_user_id(user).client_id(client.as_str());
    // A new adhoc group's ID follows from the request's key.
    let key = IdempotencyKey(key.0.or_else(|| info.request_uri.is_none().then(|| Uuid::new_v4().to_string())));
    let new_adhoc = || directory.adhoc_id(idempotency::fingerprint(key.0.as_deref().unwrap_or_default(), &info));
    let group = &info.requested_group().map_or_else(new_adhoc, Ok)?;
    let definition = within_deadline(directory.group(group)).await?;
    let partner = match (definition, directory.partner_of(group)) {
        (Some(_), _) => None,
        (None, Some(partner)) => Some(partner),
        (None, None) if info.adhoc_alert_ind.is_some() => None,
        (None, None) => {
            return Err(Problem::of_field(
                404,
                "group",
                format_args!("{group} is not a group of the directory or of a partner"),
            ));
        }
    };
    if let Some(originator) = &info.originated_by
        && directory.partner_of(originator).or(partner).is_none()
        && within_deadline(directory.user(originator)).await?.is_none()
    {
        return Err(Problem::of_field(404, "originator", format_args!("there is no user {originator}")));
    }
    if directory.suspended.has(user) {
        let (now, sighting) = (tocsin_runtime::unix_micros(), Sighting::FromSuspended);
        if let Some(alert) = AlertElsewhere::of(group.clone(), &info, now, "radio", sighting).filter(|it| it.stands) {
            alert.with(position.map(Location::emergency_report).as_ref(), None).report(&service.bus);
        }
        return Err(Problem::of_field(403, "user", format_args!("{user} is suspended")));
    }
    // A partner does not have the profile.
    let only_own = profile.is_some_and(|it| it.may(Permission::CancelOwnAlert) && !it.may(Permission::CancelAlert));
    if only_own && partner.is_some() && info.originated_by.is_some() {
        return Err(Problem::of_field(403, "originator", format_args!("{user} may cancel only their own alert")));
    }
    // A gateway may put a newer position into a repeat.
    idempotency::once(service, key, &info, async |key| {
        let location =
            position.filter(|_| info.adhoc_alert_ind.or(info.alert_ind) == Some(true)).map(Location::emergency_report);
        let request = EmergencyNotification::of_iwf(key, info.clone(), location);
        if let Some(position) = position {
            let _ =
                service.bus.publish(&Located(vec![(user.clone(), Fix { position, at: request.received_at })])).await;
        }
        let response = match partner {
            None => service.bus.request(&request, WAIT_FOR_SERVICE).await?,
            Some(partner) => {
                let function = Recipient::function(&partner.controlling, partner.next_hop.as_deref())
                    .protected(directory.partner_protection(partner, &directory.own()?.iwf));
                request.send_to(&service.bus, &directory.own()?.iwf, function).await?
            }
        };
        if !response.is_success() {
            return Err(Problem::of_refusal(&format!("{user} on {group}"), &response));
        }
        // A partner's receipt does not say which group it is about.
        if partner.is_some() && info.alert_ind == Some(true) {
            let news = News::of_own_alert(user, group);
            within_deadline(queue::append_one(&service.pool, key, &news, user, request.received_at)).await?;
            let _ = service.bus.publish(&RadioNews).await;
        }
        Ok(())
    })
    .await?;
    Ok(group.clone())
}
