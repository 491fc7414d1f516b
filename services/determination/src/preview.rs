//! Whom some criteria would match now. Any replica can tell, and nothing is stored.

use std::sync::Arc;

use tocsin_bus::{Preview, PreviewNearest, Previewed, Ranked};
use tocsin_mcptt::criteria::Term;
use tocsin_mcptt::{Fix, McpttId, Position};

use crate::matcher::{Standing, rough_metres};
use crate::{Determination, following};

/// The matches, sorted, and where `near:` has been measured from.
async fn try_out(service: &Determination, preview: &Preview) -> Option<(Vec<McpttId>, Option<Position>)> {
    let Preview { criteria, originator, position, .. } = preview;
    let (directory, terms) = (service.directory.last_view().await.ok()?, Vec::from_iter(criteria.terms().cloned()));
    if !matches!(directory.unless_away(async { Ok(following::read_named(service, &terms).await) }).await, Ok(Ok(()))) {
        following::recall_named(service, &directory, terms).await.ok()?;
    }
    let seen = originator.as_ref().and_then(|user| service.matcher.lock().whereabouts(user));
    let anchor = position.filter(|it| it.is_fix()).map(|position| Fix { position, at: i64::MAX }).or(seen);
    let standing = Standing { criteria: criteria.clone(), epoch: 0, originator: None, anchor, members: Vec::new() };
    let mut members = service.update(|matcher| matcher.try_out(standing));
    members.retain(|member| Some(member) != originator.as_ref());
    members.sort_unstable();
    Some((members, anchor.map(|fix| fix.position)))
}

pub async fn answer(service: Arc<Determination>, preview: Preview) -> Option<Previewed> {
    let (members, anchor) = try_out(&service, &preview).await?;
    let lacks_position = preview.criteria.anchored_at(anchor).is_none();
    Some(Previewed { count: members.len(), first: members.into_iter().take(preview.most).collect(), lacks_position })
}

/// Distances are from the anchor or, without one, from the centre of the first circle.
pub async fn rank(service: Arc<Determination>, PreviewNearest(preview): PreviewNearest) -> Option<Ranked> {
    let ((members, anchor), criteria) = (try_out(&service, &preview).await?, &preview.criteria);
    let circle =
        criteria.terms().find_map(|term| if let Term::Circle(centre, _) = term { Some(*centre) } else { None });
    let (count, centre) =
        (members.len(), preview.position.or(circle.filter(|_| !criteria.follows_originator())).or(anchor));
    let mut placed = Vec::with_capacity(count);
    for users in members.chunks(1000) {
        let matcher = service.matcher.lock();
        placed.extend(users.iter().map(|user| (user, matcher.whereabouts(user).map(|fix| fix.position).zip(centre))));
    }
    // The bits of a positive number sort as it does.
    placed.sort_by_cached_key(|(_, ends)| ends.map_or(u64::MAX, |(from, to)| rough_metres(from, to).to_bits()));
    let exactly = |(user, ends): (&McpttId, Option<(Position, Position)>)| {
        (user.clone(), ends.map(|(from, to)| from.metres_to(to)))
    };
    let mut nearest = Vec::from_iter(placed.into_iter().take(preview.most).map(exactly));
    nearest.sort_by(|(_, one), (_, other)| one.unwrap_or(f64::MAX).total_cmp(&other.unwrap_or(f64::MAX)));

    let matcher = service.matcher.lock();
    let warnings = criteria.terms().filter(|term| matcher.is_unheard_of(term)).filter_map(|term| match term {
        Term::Role(name) => Some(format!("nobody in this system has the role {name:?}")),
        Term::Organization(name) => Some(format!("nobody in this system is of the organisation {name:?}")),
        _ => None,
    });
    let mut warnings = Vec::from_iter(warnings);
    if anchor.is_none() && criteria.follows_originator() {
        warnings.push("near: matches nobody, because there is no position to measure it from".into());
    }
    Some(Ranked { count, nearest, lacks_position: criteria.anchored_at(anchor).is_none(), warnings })
}
