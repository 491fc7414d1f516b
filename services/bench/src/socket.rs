//! A dispatcher on a speech socket, as one member of a call.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use tocsin_socket::{Callee, Command, Connection, Event, Opening, Received};
use tocsin_speech::{Decoder, SAMPLES_PER_FRAME, Speech};
use tokio::time::{interval, timeout};

use crate::rig::{self, Rig};
use crate::talking::{FRAME, Observed};

const SPEECH: &[u8] = include_bytes!("../../../examples/mayday.awb");
const PATIENCE: Duration = Duration::from_secs(10);

/// When each frame of one call was sent, in Unix time. The codec leaves no room for that in a frame.
#[derive(Default)]
pub struct SentAt {
    pub by_socket: Mutex<Vec<Duration>>,
    /// Those that the socket has yet to get.
    pub to_socket: Mutex<VecDeque<Duration>>,
}

pub struct Dispatcher {
    connection: Connection,
    pub sent_at: Arc<SentAt>,
    observed: Arc<Observed>,
}

/// Real speech, because an encoder's work depends on it.
pub fn sound() -> Result<Arc<[i16]>> {
    Ok(Decoder::default().decode(&Speech::from_file(SPEECH)?).into())
}

impl Dispatcher {
    /// The first of these users calls the others.
    pub async fn call(rig: &Rig, mut users: std::ops::Range<usize>, observed: &Arc<Observed>) -> Result<Self> {
        let (mut opening, mut callee, (base, token)) = (Opening::default(), Callee::default(), &rig.stack.api);
        opening.user = users.next().map(|user| rig::user(user).parse()).transpose()?;
        callee.users = users.map(|user| rig::user(user).parse()).collect::<Result<_, _>>()?;
        let connection = Connection::open(&format!("{base}/v1/speech"), token, &opening).await?;
        let mut dispatcher = Self { connection, sent_at: Arc::default(), observed: observed.clone() };
        dispatcher.connection.send(&Command::Call(callee)).await?;
        dispatcher.listen_until(|event| *event == Event::Idle).await.map(|()| dispatcher)
    }

    pub async fn listen_until(&mut self, is_it: fn(&Event) -> bool) -> Result<()> {
        loop {
            match timeout(PATIENCE, self.connection.next()).await?? {
                Received::Event(event) if is_it(&event) => return Ok(()),
                Received::Event(event @ (Event::Refused { .. } | Event::Denied { .. } | Event::Left { .. })) => {
                    bail!("{event:?}")
                }
                Received::Event(_) => {}
                Received::Samples(_) => {
                    let (now, sent) = (UNIX_EPOCH.elapsed()?, self.sent_at.to_socket.lock().pop_front());
                    self.observed.to_socket.lock().0.extend(sent.map(|sent| now.saturating_sub(sent)));
                }
            }
        }
    }

    pub async fn talk(&mut self, sound: &[i16], frames: u16) -> Result<()> {
        self.connection.send(&Command::Ask { user: None }).await?;
        self.listen_until(|event| matches!(event, Event::Granted { .. })).await?;
        let mut pace = interval(FRAME);
        for frame in sound.chunks_exact(SAMPLES_PER_FRAME).cycle().take(frames.into()) {
            pace.tick().await;
            self.sent_at.by_socket.lock().push(UNIX_EPOCH.elapsed()?);
            self.connection.say(frame).await?;
        }
        self.connection.send(&Command::Release).await?;
        self.listen_until(|event| *event == Event::Idle).await
    }
}
