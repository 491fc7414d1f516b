//! Two whole Tocsin systems, each the other's partner, with the client library on both sides.

use std::net::SocketAddr;

use serde_json::json;
use tocsin_client::{Cancellation, Client, Config, Event};
use tocsin_mcptt::{GroupId, Permission};
use tokio::sync::mpsc::Receiver;

use crate::harness::*;

pub const ALICE: &str = "sip:alice@north.example";
pub const ZOE: &str = "sip:zoe@south.example";

/// Gives the stacks, and the address of each edge. Each has one user, and a crew that both users belong to.
pub fn start(roles: &[&str]) -> ([Stack; 2], [SocketAddr; 2]) {
    let mut stacks = [Stack::bare(), Stack::bare()];
    let edges = stacks.each_mut().map(|stack| stack.sip("edge"));
    for (side, stack) in stacks.iter_mut().enumerate() {
        let (user, other) = (id([ALICE, ZOE][side]), id([ZOE, ALICE][side]));
        stack.succeeds(&["migrate"]);
        stack.import(&json!({
            "service": {"domain": user.domain(), "adhoc_calls": true},
            "partners": [{"domain": other.domain(), "next_hop": format!("sip:{};transport=tcp", edges[1 - side])}],
            "users": [{"id": user, "public_identity": user, "role": "medic", "allow": Permission::ALL}],
            "groups": [{"id": format!("sip:crew@{}", user.domain()), "allow": ["emergency-alert", "emergency-call"],
                        "members": [user, other], "affiliated": [user, other]}],
        }));
        stack.start(roles);
    }
    (stacks, edges)
}

pub async fn next<T>(events: &mut Receiver<Event>, pick: impl Fn(Event) -> Option<T>) -> T {
    loop {
        if let Some(picked) = pick(tokio::time::timeout(PATIENCE, events.recv()).await.unwrap().unwrap()) {
            return picked;
        }
    }
}

async fn is_told(events: &mut Receiver<Event>, wanted: &GroupId, stands: bool) {
    next(events, |event| match event {
        Event::Alert { group, .. } => (stands && group == *wanted).then_some(()),
        Event::AlertCancelled { group, .. } => (!stands && group == *wanted).then_some(()),
        _ => None,
    })
    .await;
}

#[test]
fn alerts_of_both_kinds_cross_between_two_systems_in_both_directions() {
    let (stacks, edges) = start(&["edge", "participating", "controlling", "determination"]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let [mut alice, mut zoe] =
        [0, 1].map(|side| runtime.block_on(Client::connect(Config::new(id([ALICE, ZOE][side]), edges[side]))).unwrap());
    for _ in 0..2 {
        let ((sender, receipts), (member, events)) = (&mut alice, &mut zoe);
        runtime.block_on(async {
            // On the other system's group.
            let crew = group(&format!("sip:crew@{}", member.config().user.domain()));
            sender.alert(&crew, Some(north(0.0))).await.unwrap();
            is_told(events, &crew, true).await;
            next(receipts, |event| matches!(event, Event::Receipt { alert_stands: true, .. }).then_some(())).await;
            member.cancel(Cancellation::new(&crew).of(&sender.config().user)).await.unwrap();
            is_told(receipts, &crew, false).await;

            member.move_to(north(9000.0)).await.unwrap();
            sender.adhoc_alert("medic and near:1000", None).await.unwrap();
            let named = |event| {
                if let Event::AdhocReceipt { group, alert_stands: true, .. } = event { Some(group) } else { None }
            };
            let adhoc = next(receipts, named).await;
            member.move_to(north(500.0)).await.unwrap();
            is_told(events, &adhoc, true).await;
            sender.move_to(north(5000.0)).await.unwrap();
            is_told(events, &adhoc, false).await;
            sender.change_criteria(&adhoc, "medic").await.unwrap();
            is_told(events, &adhoc, true).await;
            sender.cancel_adhoc(Cancellation::new(&adhoc)).await.unwrap();
            is_told(events, &adhoc, false).await;
        });
        std::mem::swap(&mut alice, &mut zoe);
    }
    for stack in &stacks {
        until("nothing is left", || {
            ["determinations", "adhoc_groups", "outbox"].iter().all(|table| stack.count(table) == 0).then_some(())
        });
    }
}
