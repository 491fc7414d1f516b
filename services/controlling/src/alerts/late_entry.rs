//! Members who affiliate while an alert stands (TS 24.379 12.1.3.4), and those who leave.

use tocsin_incidents::Kind;

use crate::decision::{Decision, Topic};
use crate::group::{Alert, Group, difference, union};
use crate::notices;

/// Sends each standing alert to the affiliated members who have not been sent it, and stops retrying it for others.
pub fn catch_up(group: &Group) -> Decision {
    if group.is_private() {
        return Decision::accept();
    }
    let affiliated = &group.affiliated();
    group.alerts.iter().filter(|alert| alert.kind != Kind::Test).fold(Decision::accept(), |decision, alert| {
        let recipients = difference(affiliated, std::slice::from_ref(&alert.originator));
        if recipients == alert.recipients {
            return decision;
        }
        let (late, gone) = (difference(&recipients, &alert.recipients), difference(&alert.recipients, &recipients));
        let former = difference(&union(&alert.former, &gone), &late);
        decision.notify(notices::alert(alert, late)).recall(Topic::Alert(alert.originator.clone()), gone).save(Alert {
            recipients,
            former,
            ..alert.clone()
        })
    })
}
