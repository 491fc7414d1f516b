//! The demo's story. Each step fails unless its messages really arrive.

use std::net::SocketAddr;

use anyhow::{Result, bail};
use tocsin_client::{Cancellation, Error};
use tocsin_mcptt::{GroupId, Position};
use tocsin_sip::Transport::{Tcp, Udp};

use super::crew::{Person, scene};

pub async fn play(server: SocketAddr) -> Result<()> {
    let crew: GroupId = "sip:crew@example.org".parse()?;
    let fire: Position = "59.9111,10.7528".parse().map_err(anyhow::Error::msg)?;
    let mut alice = Person::switch_on("alice", server, Tcp).await?;
    let mut bob = Person::switch_on("bob", server, Udp).await?;
    let mut dana = Person::switch_on("dana", server, Tcp).await?;

    let start = scene("Alice, a firefighter, presses her emergency button. Carol's radio is off.");
    alice.client.alert(&crew, Some(fire)).await?;
    alice.gets_receipt(start, true).await?;
    for member in [&mut bob, &mut dana] {
        member.hears_alert(start, &alice.id).await?;
    }

    let start = scene("Carol switches her radio on. The alert has waited for her.");
    let mut carol = Person::switch_on("carol", server, Tcp).await?;
    carol.hears_alert(start, &alice.id).await?;

    let start = scene("Carol tries to cancel it, which she may not.");
    match carol.client.cancel(Cancellation::new(&crew).of(&alice.id)).await {
        Err(refusal @ Error::Refused { status: 403, .. }) => carol.show(start, refusal),
        other => bail!("carol's cancellation was not refused with 403: {other:?}"),
    }

    let start = scene("Alice is safe. Dana, the dispatcher, cancels the alert.");
    dana.client.cancel(Cancellation::new(&crew).of(&alice.id)).await?;
    dana.gets_receipt(start, false).await?;
    let originator = alice.id.clone();
    for member in [&mut alice, &mut bob, &mut carol] {
        member.hears_cancellation(start, &originator).await?;
    }

    for person in [alice, bob, carol, dana] {
        person.client.close().await;
    }
    Ok(())
}
