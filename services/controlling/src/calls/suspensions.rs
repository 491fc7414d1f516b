//! Takes suspended users out of the calls that they are in.

use std::sync::Arc;

use tocsin_database::{joined, split, within_deadline};
use tocsin_directory::Suspensions;
use tocsin_mcptt::GroupId;

use crate::Controlling;

pub async fn run(service: Arc<Controlling>) {
    service.directory.keep_cutting_off(|suspended, _| within_deadline(hang_up_on(service.clone(), suspended))).await
}

async fn hang_up_on(service: Arc<Controlling>, suspended: Arc<Suspensions>) -> anyhow::Result<()> {
    let query = "SELECT coalesce(string_agg(DISTINCT group_id, ' '), '') FROM call_legs
                 WHERE user_id = ANY(string_to_array($1, ' '))";
    let groups: String = sqlx::query_scalar(query).bind(joined(&*suspended.users)).fetch_one(&service.pool).await?;
    for group in split::<GroupId>(&groups)? {
        service.refresh_call(&group).await?;
    }
    Ok(())
}
