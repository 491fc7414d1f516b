//! Shows the control room a call for help that has to be refused. Whoever has the phone may really be in trouble.

use anyhow::Result;
use tocsin_bus::{AlertElsewhere, Sighting, SipRequest};
use tocsin_directory::View;
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{Bodies, Exchange, Info, McpttId, Urgency, info};

use crate::limits::Kind;
use crate::service::Participating;

const INDICATORS: [&str; 5] =
    ["alert-ind", "emergency-ind", "imminentperil-ind", "adhoc-alert-ind", "adhoc-emergency-ind"];

pub fn asks_for_help(info: &Info) -> bool {
    Exchange::of(info).is_none() && (info.adhoc_alert_ind == Some(true) || Urgency::is_asked_in(info))
}

/// Whether a request that has not been opened has an indicator which is true or encrypted.
pub fn may_ask_for_help(request: &SipRequest) -> bool {
    let infos = request.parts.iter().filter(|part| has_type(&part.content_type, info::CONTENT_TYPE));
    let may_be_true =
        |it: &&Element| !it.descendants("EncryptedData").is_empty() || ["true", "1"].contains(&it.value());
    (infos.filter_map(|part| Element::parse(&part.content).ok()))
        .any(|root| INDICATORS.iter().any(|name| root.descendants(name).iter().any(may_be_true)))
}

/// It becomes a `refused` incident, with the group and the position that these bodies have.
pub fn report(
    service: &Participating,
    directory: &View,
    user: &McpttId,
    received_at: i64,
    bodies: &Bodies,
    sighting: Sighting,
) -> Result<()> {
    if service.limits.refusal(user, Kind::Emergency).is_some() {
        return Ok(());
    }
    // The phone could name any number of groups that do not exist.
    let named = bodies.info.as_ref().and_then(Info::requested_group).filter(|group| directory.knows_group(group));
    let group = named.map_or_else(|| directory.adhoc_id(uuid::Uuid::nil()), Ok)?;
    let (info, location) = (Info::new().calling_user_id(user).alert_ind(true), bodies.location_to_copy());
    if let Some(alert) = AlertElsewhere::of(group, &info, received_at, "sip", sighting) {
        alert.with(location.unwrap_or_default().as_ref(), None).report(&service.bus);
    }
    Ok(())
}
