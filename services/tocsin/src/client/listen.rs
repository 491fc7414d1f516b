//! `tocsin client listen`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tocsin_client::{Client, Event};
use tocsin_mcptt::Position;
use tokio::sync::mpsc::Receiver;

use super::call::read_speech;

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// A WAV or AMR-WB file that is sent whenever the microphone is opened from afar
    #[arg(long, value_name = "FILE")]
    microphone: Option<PathBuf>,
}

pub async fn run(options: &Options, client: &Client, at: Option<Position>, events: &mut Receiver<Event>) -> Result<()> {
    let microphone = options.microphone.as_deref().map(read_speech).transpose()?;
    if let Some(position) = at {
        client.move_to(position).await?;
    }
    say!("Listening as {}. Type LAT,LON to move. Ctrl-C stops.", client.config().user);
    // A thread of its own, because the runtime would wait for a read of standard input before it let the process end.
    let (typed, mut lines) = tokio::sync::mpsc::unbounded_channel();
    std::thread::spawn(move || std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| typed.send(line)));
    let obeying = async {
        while let Some(line) = lines.recv().await {
            match (line.trim(), line.parse()) {
                ("", _) => {}
                (word @ ("answer" | "decline"), _) if client.answer(word == "answer") => {}
                ("answer" | "decline", _) => eprintln!("no call is ringing"),
                (_, Ok(position)) => client.move_to(position).await.unwrap_or_else(|error| eprintln!("{error}")),
                (_, Err(expected)) => eprintln!("{expected}"),
            }
        }
    };
    let showing = async {
        while let Some(event) = events.recv().await {
            say!("{event}{}", if matches!(event, Event::Ringing { .. }) { "; type answer or decline" } else { "" });
            if let (Event::AskedToTalk { group, .. }, Some(speech)) = (event, microphone.clone())
                && let Some(call) = client.calls().into_iter().find(|call| *call.group() == group)
            {
                tokio::spawn(async move { call.talk(&speech).await.unwrap_or_else(|error| eprintln!("{error}")) });
            }
        }
    };
    tokio::join!(obeying, showing);
    Ok(())
}
