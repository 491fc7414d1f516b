//! What radio users must be told while PostgreSQL is away. It is read from the spare stream, and nothing is recorded.
//!
//! Each of these alerts is stored later, and then comes again as an ordinary notification.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use tocsin_bus::spare::Contents;
use tocsin_directory::View;
use uuid::Uuid;

use crate::Iwf;
use crate::cursor::Cursor;
use crate::news::News;
use crate::queue::{Notification, Selection};

pub async fn wake_streams(service: Arc<Iwf>) {
    let mut readings = service.bus.spare().readings();
    let mut last = None;
    while readings.changed().await.is_ok() {
        let newest = readings.borrow_and_update().entries.keys().last().copied();
        if std::mem::replace(&mut last, newest) < newest {
            service.streams.wake();
        }
    }
}

/// The keys of the entries that are stored already. When its leader changes, JetStream may show removed entries again.
async fn stored_among(service: &Iwf, directory: &View, contents: &Contents) -> HashSet<Uuid> {
    let keys = Vec::from_iter(contents.entries.values().map(|entry| entry.alert.key));
    let query = sqlx::query_scalar("SELECT key FROM controlling_requests WHERE key = ANY($1)").bind(keys);
    HashSet::from_iter(directory.briefly(query.fetch_all(&service.pool)).await.unwrap_or_default())
}

/// The stream is read afresh. An alert that is still there has not been cancelled, so it cannot follow its cancellation.
pub async fn read(service: &Iwf, selection: &Selection) -> Result<Vec<Notification>> {
    let (spare, after) = (service.bus.spare(), selection.after);
    if spare.contents().count == 0 || !spare.is_usable() {
        return Ok(Vec::new());
    }
    let contents = match spare.read().await {
        Err(_) if !service.directory.is_away() => return Ok(Vec::new()),
        contents => contents?,
    };
    let directory = service.directory.last_view().await?;
    let (on_radio, mut found) = (directory.radio_users().await?, Vec::new());
    let is_told = |user| on_radio.contains(user) && !directory.suspended.has(user);
    let stored = stored_among(service, &directory, &contents).await;
    let standing = contents.entries.values();
    let standing = standing.filter(|it| it.sequence > contents.outlasted_silence && !stored.contains(&it.alert.key));
    for entry in standing.filter(|entry| entry.added_at >= after.spare.0) {
        let (alert, added_at) = (&entry.alert, Timestamp::from_microsecond(entry.added_at)?);
        for (number, user) in (1..).zip(&alert.members).filter(|(_, user)| is_told(*user)) {
            let cursor = Cursor { spare: (entry.added_at, number), ..after };
            if cursor > after && selection.user.as_ref().is_none_or(|wanted| wanted == user) {
                let news = News::of_message(&alert.info, alert.location.as_ref(), None);
                let news = news.map(|news| news.with_text(alert.text.as_deref()));
                found.extend(news.map(|news| Notification::unstored(cursor, user, news, added_at)));
            }
            if found.len() >= selection.limit.into() {
                return Ok(found);
            }
        }
    }
    Ok(found)
}
