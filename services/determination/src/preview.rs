//! Whom some criteria would match now. Any replica can tell, and nothing is stored.

use std::sync::Arc;

use tocsin_bus::{Preview, Previewed};
use tocsin_mcptt::Fix;

use crate::matcher::Standing;
use crate::{Determination, following};

pub async fn answer(
    service: Arc<Determination>,
    Preview { criteria, originator, position, most }: Preview,
) -> Option<Previewed> {
    let (directory, terms) = (service.directory.last_view().await.ok()?, Vec::from_iter(criteria.terms().cloned()));
    if !matches!(directory.unless_away(async { Ok(following::read_named(&service, &terms).await) }).await, Ok(Ok(()))) {
        following::recall_named(&service, &directory, terms).await.ok()?;
    }
    let seen = originator.as_ref().and_then(|user| service.matcher.lock().whereabouts(user));
    let anchor = position.filter(|it| it.is_fix()).map(|position| Fix { position, at: i64::MAX }).or(seen);
    let lacks_position = criteria.anchored_at(anchor.map(|fix| fix.position)).is_none();
    let mut members = service.update(|matcher| {
        matcher.try_out(Standing { criteria, epoch: 0, originator: None, anchor, members: Vec::new() })
    });
    members.retain(|member| Some(member) != originator.as_ref());
    members.sort_unstable();
    Some(Previewed { count: members.len(), first: members.into_iter().take(most).collect(), lacks_position })
}
