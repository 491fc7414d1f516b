//! The demo's story. Each step fails unless its messages really arrive.

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use tocsin_client::{Call, Callee, Cancellation, Error, Event, Speech};
use tocsin_mcptt::{GroupId, Position, Urgency};
use tocsin_sip::Transport::{Tcp, Udp};

use crate::control_room::ControlRoom;
use crate::crew::{PATIENCE, Person, scene};
use crate::radio::Radio;
use crate::{Target, radio_call};

pub const SPEECH: &[u8] = include_bytes!("../../../examples/mayday.awb");

pub fn north_of_the_fire(kilometres: f64) -> Position {
    Position::from_degrees(59.9111 + kilometres / 111.4, 10.7528).expect("Oslo is on the Earth")
}

/// Plays each scene and tells of it. Fails if anybody is not told what they must be.
pub async fn play(target: &Target) -> Result<()> {
    let (server, mut erik) = (target.sip, Radio::switch_on(target)?);
    let crew: GroupId = "sip:crew@example.org".parse()?;
    let fire = north_of_the_fire(0.0);
    let mut alice = Person::switch_on("alice", server, Tcp).await?;
    let mut bob = Person::switch_on("bob", server, Udp).await?;
    let mut dana = Person::switch_on("dana", server, Tcp).await?;

    let start = scene("Alice, a firefighter, presses her emergency button. Carol's radio is off.");
    alice.client.alert(&crew, Some(fire)).await?;
    alice.gets_receipt(start, true).await?;
    for member in [&mut bob, &mut dana] {
        member.hears_alert(start, &alice.id).await?;
    }
    erik.hears(start, &alice.id, true).await?;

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
    erik.hears(start, &originator, false).await?;

    let speech = Speech::from_file(SPEECH)?;
    radio_call::play(target, &erik.id, &crew, &speech, [&mut alice, &mut bob, &mut carol, &mut dana]).await?;
    escalation(target, &crew, &mut erik, [&mut alice, &mut bob, &mut carol, &mut dana]).await?;
    adhoc_alert(&mut alice, &mut carol, &mut dana).await?;

    for person in [alice, bob, carol, dana] {
        person.client.close().await;
    }
    Ok(())
}

/// Dana is the last of the members.
async fn escalation(target: &Target, crew: &GroupId, erik: &mut Radio, mut members: [&mut Person; 4]) -> Result<()> {
    let (desk, fire) = (ControlRoom::open(target, &members[3].id)?, north_of_the_fire(0.0));
    let mut frida = Person::switch_on("frida", target.sip, Tcp).await?;
    let start = scene("Erik, on a land mobile radio, presses his button.");
    erik.sends("alerts", crew, fire).await?;
    for member in &mut members {
        member.hears_alert(start, &erik.id).await?;
    }

    say!("\nNobody takes charge within 3 s, so the alert escalates to Frida, the duty officer.");
    frida.hears_alert(start, &erik.id).await?;

    let (incident, start) =
        (desk.newest_on(crew).await?, scene("Dana takes the incident. Erik is found, and cancels."));
    desk.handles(start, &incident, "acknowledgement", json!({})).await?;
    erik.sends("cancellations", crew, fire).await?;
    for member in members.into_iter().chain([&mut frida]) {
        member.hears_cancellation(start, &erik.id).await?;
    }
    erik.hears(start, &erik.id.clone(), false).await?;

    let start = scene("Dana closes it, with a note. Its timeline is kept.");
    desk.handles(start, &incident, "closure", json!({"outcome": "real", "text": "Found on the stairs, unhurt."}))
        .await?;
    say!("  {}", desk.timeline(&incident).await?);
    frida.client.close().await;
    Ok(())
}

async fn adhoc_alert(alice: &mut Person, carol: &mut Person, dana: &mut Person) -> Result<()> {
    carol.client.move_to(north_of_the_fire(8.0)).await?;
    let start =
        scene("Later, Alice calls for medics within 3 km, and for a dispatcher. Carol, the medic, is 8 km away.");
    alice.client.adhoc_alert("role:medic and near:3000, role:dispatcher", Some(north_of_the_fire(0.0))).await?;
    let is_receipt = |event: &Event| matches!(event, Event::AdhocReceipt { alert_stands: true, .. });
    let Event::AdhocReceipt { group, .. } = alice.is_told(start, "the adhoc group", is_receipt).await? else {
        unreachable!("it is a receipt")
    };
    let begins = |event: &Event| matches!(event, Event::Alert { group: on, .. } if *on == group);
    let ends = |event: &Event| matches!(event, Event::AlertCancelled { group: on, .. } if *on == group);
    dana.is_told(start, "of the adhoc alert", begins).await?;

    let start = scene("Carol drives to within 2 km, and is alerted.");
    carol.client.move_to(north_of_the_fire(2.0)).await?;
    carol.is_told(start, "of the adhoc alert", begins).await?;

    call(alice, [carol, dana], &group).await?;

    let start = scene("Carol takes a patient to a hospital 6 km away, and is released.");
    carol.client.move_to(north_of_the_fire(6.0)).await?;
    carol.is_told(start, "that she has left", ends).await?;

    let start = scene("Alice cancels the alert.");
    alice.client.cancel_adhoc(Cancellation::new(&group)).await?;
    dana.is_told(start, "that the adhoc alert is over", ends).await.map(drop)
}

async fn call(alice: &mut Person, members: [&mut Person; 2], group: &GroupId) -> Result<()> {
    let start = scene("Alice makes an emergency call to those who have been alerted.");
    let call = alice.client.call(&Callee::AlertGroup(group.clone()), Urgency::Emergency, None).await?;
    speak_and_end(start, &call, members).await
}

/// The members join a call that has just been made, hear its caller, and are told of its end.
pub async fn speak_and_end<const N: usize>(start: Instant, call: &Call, mut members: [&mut Person; N]) -> Result<()> {
    let group = call.group();
    for member in &mut members {
        member
            .is_told(start, "of the call", |event| matches!(event, Event::CallJoined { group: on, .. } if on == group))
            .await?;
    }
    for call in members.iter().flat_map(|member| member.client.calls()) {
        tokio::time::timeout(PATIENCE, call.connected()).await.context("the media service does not answer")??;
    }

    let (start, speech) = (scene("She takes the floor and speaks."), Speech::from_file(SPEECH)?);
    let listening = members.iter_mut().map(async |member| {
        member.is_told(start, "who talks", |event| matches!(event, Event::FloorTaken { .. })).await?;
        member.is_told(start, "that the floor is free", |event| matches!(event, Event::FloorIdle { .. })).await?;
        let heard =
            member.client.calls().iter().find(|call| call.group() == group).context("the call has ended")?.take_heard();
        ensure!(heard == speech, "{} did not hear all that was said", member.id.user());
        member.show(start, format_args!("heard all {:.1} s of it", heard.duration().as_secs_f64()));
        Ok(())
    });
    tokio::try_join!(async { Ok(call.talk(&speech).await?) }, futures_util::future::try_join_all(listening))?;

    let start = scene("She ends the call.");
    call.release().await?;
    for member in members {
        member.is_told(start, "that the call is over", |event| matches!(event, Event::CallEnded { .. })).await?;
    }
    Ok(())
}
