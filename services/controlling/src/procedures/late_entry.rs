//! Members who affiliate while an alert stands (TS 24.379 12.1.3.4).

use super::notices;
use crate::decision::Decision;
use crate::group::{Alert, Group, union};

/// Sends each standing alert to the affiliated members who have not been sent it.
pub fn catch_up(group: &Group) -> Decision {
    let affiliated = group.affiliated();
    group.alerts.iter().fold(Decision::accept(), |decision, alert| {
        let is_late = |member: &&_| **member != alert.originator && !alert.is_addressed_to(member);
        let late: Vec<_> = affiliated.iter().filter(is_late).cloned().collect();
        if late.is_empty() {
            return decision;
        }
        let recipients = union(&alert.recipients, &late);
        decision.notify(notices::alert(alert, late)).save(Alert { recipients, ..alert.clone() })
    })
}
