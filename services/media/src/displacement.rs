//! An urgent call takes the ports of ordinary ones.

use std::sync::Arc;
use std::time::Duration;

use tocsin_bus::{Displace, Inactive, Reserve, Reserved};

use crate::Media;

/// A closed call's sockets are free once their readers have stopped.
const FREED_AFTER: Duration = Duration::from_millis(10);

/// An ordinary call, as far as it matters here.
pub struct Candidate<T> {
    pub call: T,
    pub legs: usize,
    pub has_talker: bool,
}

/// The calls to end so that `lacking` more legs fit: quiet ones first, and of those the largest, so that few are hit.
/// None if even all of them would not do.
fn choose<T>(mut candidates: Vec<Candidate<T>>, lacking: usize) -> Vec<T> {
    candidates.sort_by_key(|it| (it.has_talker, std::cmp::Reverse(it.legs)));
    let (mut chosen, mut freed) = (Vec::new(), 0);
    for Candidate { call, legs, .. } in candidates {
        if freed < lacking {
            chosen.push(call);
            freed += legs;
        }
    }
    if freed < lacking { Vec::new() } else { chosen }
}

pub async fn displace(media: Arc<Media>, Displace(Reserve { call, legs }): Displace) -> Option<Reserved> {
    // Other programs may hold some of the ports, so a round can free too few.
    for _ in 0..10 {
        if let Ok(reserved) = media.reserve(call, &legs) {
            return Some(reserved);
        }
        // Those of the attempt that has failed are freed too.
        tokio::time::sleep(FREED_AFTER).await;
        if let Ok(reserved) = media.reserve(call, &legs) {
            return Some(reserved);
        }
        let calls = Vec::from_iter(media.calls.lock().iter().map(|(id, it)| (*id, it.clone())));
        let used: usize = calls.iter().map(|(_, it)| it.legs()).sum();
        let lacking = (used + legs.len()).saturating_sub(media.network.ports.legs() as usize).max(1);
        let ordinary = calls.into_iter().filter(|(id, it)| *id != call && it.is_ordinary());
        let candidates =
            ordinary.map(|(id, it)| Candidate { legs: it.legs(), has_talker: it.talker().is_some(), call: (id, it) });
        let chosen = choose(candidates.collect(), lacking);
        if chosen.is_empty() {
            break;
        }
        for (id, session) in chosen {
            let Some(group) = session.group() else { continue };
            tracing::warn!(%group, "a call is ended to make room for an urgent one; widen TOCSIN_MEDIA_PORTS or add a replica");
            session.close();
            // Should this be lost, the controlling function finds out when it next reminds us of the call.
            let _ = media.bus.publish(&Inactive { group, call: id }).await;
        }
        tokio::time::sleep(FREED_AFTER).await;
    }
    None
}

#[test]
fn few_and_quiet_calls_give_way_and_none_does_in_vain() {
    let calls = || {
        let each = [("small", 2, false), ("busy", 9, true), ("large", 5, false)];
        each.map(|(call, legs, has_talker)| Candidate { call, legs, has_talker }).into()
    };
    assert_eq!(choose(calls(), 3), ["large"]);
    assert_eq!(choose(calls(), 8), ["large", "small", "busy"]);
    assert_eq!(choose(calls(), 17), [""; 0]);
}
