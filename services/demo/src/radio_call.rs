//! Erik talks by radio, through a gateway's speech socket.

use anyhow::{Context, Result, ensure};
use tocsin_client::{Event, Speech};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_socket::{Command, Connection, Event as News, Opening, Received};
use tocsin_speech::{Decoder, RATE, SAMPLES_PER_FRAME};
use tokio::time::timeout;

use crate::Target;
use crate::crew::{PATIENCE, Person, scene, show};

/// Reads until a burst has begun in this way and has ended. Gives how many samples have come.
async fn until_over(socket: &mut Connection, begins: fn(&News) -> bool) -> Result<usize> {
    let (mut has_begun, mut samples) = (false, 0);
    loop {
        match timeout(PATIENCE, socket.next()).await.context("the speech socket is silent")?? {
            Received::Samples(more) => samples += more.len(),
            Received::Event(News::Idle) if has_begun => return Ok(samples),
            Received::Event(event) => has_begun |= begins(&event),
        }
    }
}

/// The first of the members answers him.
pub async fn play(
    target: &Target,
    erik: &McpttId,
    crew: &GroupId,
    speech: &Speech,
    mut members: [&mut Person; 4],
) -> Result<()> {
    let mut opening = Opening::default();
    (opening.user, opening.group) = (Some(erik.clone()), Some(crew.clone()));
    let mut socket = Connection::open(&format!("{}/v1/iwf/speech", target.url), &target.token, &opening).await?;

    let start = scene("Erik keys his radio and speaks. That starts the crew's call, and his words wait for it.");
    socket.send(&Command::Ask { user: None }).await?;
    socket.say(&Decoder::default().decode(speech)).await?;
    socket.send(&Command::Release).await?;
    for member in &mut members {
        member
            .is_told(start, "who talks", |event| matches!(event, Event::FloorTaken { by: Some(by), .. } if by == erik))
            .await?;
    }
    until_over(&mut socket, |event| matches!(event, News::Granted { .. })).await?;
    let calls = Vec::from_iter(members.iter().flat_map(|it| it.client.calls()).filter(|call| call.group() == crew));
    // Whoever has answered first has heard all of it.
    let heard = calls.iter().map(|call| call.take_heard().duration()).max();
    ensure!(heard == Some(speech.duration()), "the crew did not hear all that Erik said");
    say!("  The crew has heard all {:.1} s of it.", speech.duration().as_secs_f64());

    let start = scene("Alice answers him.");
    let listening = until_over(&mut socket, |event| matches!(event, News::Taken { .. }));
    let ((), samples) = tokio::try_join!(async { Ok(calls[0].talk(speech).await?) }, listening)?;
    ensure!(samples == speech.frames() * SAMPLES_PER_FRAME, "Erik did not hear all that was said");
    show(start, erik, format_args!("by radio: heard all {:.1} s of it", samples as f64 / f64::from(RATE)));

    socket.send(&Command::Leave).await?;
    for call in calls {
        // The last to leave finds that the call has ended.
        let _ = call.leave().await;
    }
    Ok(())
}
