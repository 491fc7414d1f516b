//! Stores the talk bursts that the media service has recorded.

use std::sync::Arc;

use tocsin_bus::Recorded;
use tocsin_database::{column, within_deadline};

use crate::Controlling;

/// A repeat changes nothing.
pub async fn on_recorded(service: Arc<Controlling>, Recorded(all): Recorded) -> bool {
    let query = sqlx::query(
        "INSERT INTO recordings
         SELECT id, named, call, talker, to_timestamp(since / 1e6), to_timestamp(until / 1e6), nullif(speech, ''), missing
         FROM unnest($1, $2, $3, $4, $5, $6, $7, $8) each(id, named, call, talker, since, until, speech, missing)
         ON CONFLICT DO NOTHING",
    );
    let query = (query.bind(column(&all, |it| it.id)).bind(column(&all, |it| it.talked.group.as_str())))
        .bind(column(&all, |it| it.talked.call))
        .bind(column(&all, |it| it.talked.user.as_str()))
        .bind(column(&all, |it| it.talked.since))
        .bind(column(&all, |it| it.talked.until))
        .bind(column(&all, |it| it.speech.as_slice()))
        .bind(column(&all, |it| it.missing.as_deref()));
    within_deadline(query.execute(&service.pool)).await.is_ok()
}
