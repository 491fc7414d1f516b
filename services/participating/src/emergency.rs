//! A served client raises or cancels an emergency alert (TS 24.379 12.1.2.1).

use std::time::Duration;

use anyhow::Result;
use tocsin_bus::{EmergencyNotification, SipRequest, SipResponse};
use tocsin_mcptt::{Info, Location, Warning};
use tocsin_store::directory::{Profile, View};
use tocsin_store::within_deadline;

use crate::Participating;
use crate::affiliation::{self, Standing};

/// Longer than the controlling function works on a request, and shorter than the edge waits.
const ANSWER_WITHIN: Duration = Duration::from_secs(4);

/// Steps 3 to 12, and the handling of the response. Steps 1 and 2 have found the sender.
pub async fn pass_on(
    service: &Participating,
    directory: &View,
    request: &SipRequest,
    sender: &Profile,
    info: Info,
    location: Option<Location>,
) -> Result<SipResponse> {
    let Some(group) = info.requested_group() else {
        return Ok(SipResponse::new(400).because("mcptt-info names no group in mcptt-request-uri"));
    };
    let definition = within_deadline(directory.group(&group)).await?;

    // Step 3.
    let standing = match &definition {
        Some(definition) if definition.affiliates(&sender.id) => Standing::Affiliated,
        _ => within_deadline(affiliation::begin(&service.pool, sender, &group, request.key)).await?,
    };
    // Step 4.
    if standing == Standing::TooMany {
        return Ok(Warning::TooManyAffiliations.into());
    }

    // Steps 5 to 7.
    let response = if definition.is_some() || directory.service.domain.as_deref() == Some(group.domain()) {
        // Steps 8 to 12.
        let notification = EmergencyNotification::new(
            request.key,
            vouched_for(info, sender),
            location,
            request.headers("Accept-Contact"),
        );
        service.bus.request(&notification, ANSWER_WITHIN).await
    } else {
        Ok(Warning::NoControllingFunction.into())
    };

    // The response goes back with the controlling function's asserted identity, and settles the affiliation.
    if standing == Standing::Affiliating {
        let is_accepted = response.as_ref().is_ok_and(SipResponse::is_success);
        let settling = affiliation::settle(&service.pool, &sender.id, &group, request.key, is_accepted);
        if let Err(error) = within_deadline(settling).await {
            tracing::warn!(%error, user = %sender.id, %group, "an implicit affiliation is left to expire");
        }
    }
    Ok(response?)
}

/// Steps 8 and 9: the client's body, with nothing in it that this function cannot vouch for.
fn vouched_for(mut info: Info, sender: &Profile) -> Info {
    info.access_token = None;
    // A functional alias is passed on only while it is active, and none can be activated.
    info.functional_alias = None;
    info.calling_user_id(&sender.id)
}
