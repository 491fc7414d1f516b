//! What the interworking function asks of a group that it controls (TS 29.379 12.2.1, and 12.2.2 from "needs to
//! generate"). Requests that it receives from MCPTT users take the steps of `alert` and `cancellation`.

use tocsin_directory as directory;

use super::cancellation;
use crate::decision::Decision;
use crate::group::Group;
use crate::request::Request;

/// The radio side has decided on such a request, so no step authorises it.
pub fn is_own(group: &directory::Group, request: &Request) -> bool {
    request.from_iwf && group.is_on_radio()
}

/// The sender is on the radio side, so there is no receipt.
pub fn cancel(group: &Group, request: &Request) -> Decision {
    let ends_emergency = request.info.emergency_ind == Some(false) && group.in_emergency;
    let mut request = request.clone();
    // Step 1b names the originator, also if that is the sender. Step 2d names only the sender.
    if !ends_emergency {
        request.info.originated_by = Some(request.originator().clone());
    }
    // Step 1 or step 2.
    cancellation::clear_alert(group, &request, ends_emergency)
}
