//! What the participating function reports of members and their clients.

use std::sync::Arc;

use tocsin_bus::{Bound, ChangeAffiliation, NewClient, SipResponse};
use tocsin_database::within_deadline;
use uuid::Uuid;

use super::{affiliation, requests};
use crate::delivery::sender;
use crate::repository::{RequestId, Scope};
use crate::{Controlling, repository};

pub async fn change_affiliation(
    service: Arc<Controlling>,
    ChangeAffiliation { group, user, wish, sent_at }: ChangeAffiliation,
) -> SipResponse {
    requests::or_try_again(async {
        let (directory, request_id) = (
            service.directory.view().await?,
            Some(RequestId {
                key: Uuid::now_v7(),
                received_at: sent_at,
                is_second_try: false,
                is_answered: false,
                alert_ind: None,
            }),
        );
        let change = |group: &_| affiliation::change(group, &user, wish);
        let outcome = service.transact(&directory, &group, Scope::AlertOf(&user), request_id, change).await?;
        requests::respond(&directory, Some(&group), outcome).await
    })
    .await
}

pub async fn on_new_client(service: Arc<Controlling>, NewClient(user): NewClient) -> bool {
    let repeating = async {
        let directory = service.directory.view().await?;
        for (id, originators) in repository::alerts_addressed_to(&service.pool, &user).await? {
            let repeat = |group: &_| Ok(affiliation::repeat_alerts(group, &user));
            let _ = service.transact(&directory, &id, Scope::Call(&originators), None, repeat).await?;
        }
        anyhow::Ok(())
    };
    let is_stored = within_deadline(repeating).await.is_ok();
    service.process.spawn(sender::on_bound(service.clone(), Bound { user }));
    is_stored
}
