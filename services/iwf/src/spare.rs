//! What radio users must be told while PostgreSQL is away. It is read from the spare stream, and nothing is recorded.
//!
//! Each of these alerts is stored later, and then comes again as an ordinary notification.

use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;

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
    let standing = contents.entries.values().filter(|entry| entry.sequence > contents.outlasted_silence);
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
