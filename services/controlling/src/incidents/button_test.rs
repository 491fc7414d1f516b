//! For a short while, one user's next alert goes only to the control room.

use std::sync::Arc;

use sqlx::QueryBuilder;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_bus::SetButtonTest;
use tocsin_database::within_deadline;
use tocsin_incidents::Kind;
use uuid::Uuid;

use crate::decision::Decision;
use crate::group::{Adhoc, Alert, Group, difference, union};
use crate::{Controlling, adhoc, notices};

pub async fn on_set(service: Arc<Controlling>, SetButtonTest { user, seconds, caller }: SetButtonTest) -> bool {
    let entry = match seconds {
        0 => Entry::new(Action::ButtonTestUnset, caller, "api", &user),
        _ => Entry::new(Action::ButtonTestSet, caller, "api", &user).with_detail(format_args!("for {seconds} s")),
    };
    let mut query = QueryBuilder::new("WITH decided AS (INSERT INTO button_tests VALUES (");
    query.push_bind(user.as_str()).push(", now() + ").push_bind(i64::from(seconds));
    query.push(" * interval '1 second') ON CONFLICT (user_id) DO UPDATE SET until = excluded.until RETURNING user_id)");
    audit::push_sql(&mut query, &[entry]);
    within_deadline(query.push(" SELECT").build().execute(&service.pool)).await.is_ok()
}

/// Its sender has not cancelled a test, so they may be in real trouble.
pub fn make_real(group: &Group, id: Uuid) -> Decision {
    let Some(test) = group.alerts.iter().find(|alert| alert.id == id && alert.kind == Kind::Test) else {
        return Decision::accept();
    };
    let alert = Alert { kind: Kind::Distress, ..test.clone() };
    if let Some(adhoc) = &group.adhoc {
        let criteria = alert.info.criteria.as_ref().and_then(|text| text.parse().ok());
        return adhoc::members::update(group, Adhoc { criteria, epoch: adhoc.epoch + 1, ..adhoc.clone() }, Some(alert));
    }
    let others = difference(&group.affiliated(), std::slice::from_ref(&alert.originator));
    let recipients = union(&alert.recipients, &others);
    Decision::accept().notify(notices::alert(&alert, others)).save(Alert { recipients, ..alert })
}
