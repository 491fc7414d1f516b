//! The life of a process: its tasks, its readiness and its end.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Longer than any request or delivery attempt takes.
const GRACE: Duration = Duration::from_secs(5);
/// The part of that in which short work may still begin.
const LAST_CALL: Duration = Duration::from_secs(2);

type Check = Box<dyn Fn() -> bool + Send>;

/// Shared by the roles of one process. Cheap to clone.
#[derive(Clone, Default)]
pub struct Process {
    checks: Arc<Mutex<Vec<(&'static str, Check)>>>,
    excuses: Arc<Mutex<Vec<(&'static str, Check)>>>,
    leaving: CancellationToken,
    hand_overs: TaskTracker,
    stopping: CancellationToken,
    closed: CancellationToken,
    pub(crate) work: TaskTracker,
}

impl Process {
    /// Makes `/readyz` depend on a condition. `what` names it while it does not hold.
    pub fn require(&self, what: &'static str, holds: impl Fn() -> bool + Send + 'static) {
        self.checks.lock().push((what, Box::new(holds)));
    }

    /// Lets the process stay ready without something that it requires, for as long as a condition holds.
    pub fn excuse(&self, what: &'static str, holds: impl Fn() -> bool + Send + 'static) {
        self.excuses.lock().push((what, Box::new(holds)));
    }

    /// What the process is waiting for; nothing when it is ready.
    pub fn missing(&self) -> Vec<&'static str> {
        self.lacking().into_iter().filter(|what| !self.is_excused(what)).collect()
    }

    /// What it is doing without.
    pub fn excused(&self) -> Vec<&'static str> {
        self.lacking().into_iter().filter(|what| self.is_excused(what)).collect()
    }

    fn is_excused(&self, what: &str) -> bool {
        self.excuses.lock().iter().any(|(excused, holds)| *excused == what && holds())
    }

    fn lacking(&self) -> Vec<&'static str> {
        let checks = self.checks.lock();
        match (self.leaving.is_cancelled(), checks.is_empty()) {
            (true, _) => vec!["shutdown"],
            (_, true) => vec!["start-up"],
            _ => {
                let mut missing: Vec<_> = checks.iter().filter(|(_, holds)| !holds()).map(|(what, _)| *what).collect();
                missing.dedup();
                missing
            }
        }
    }

    /// Runs a piece of work that shutdown waits for.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.work.spawn(work);
    }

    /// Runs a loop that shutdown cuts off.
    pub fn spawn_loop(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(task));
    }

    /// Runs some work once the process has turned unready. All else goes on until it is done.
    pub fn before_stopping(&self, hand_over: impl Future<Output = ()> + Send + 'static) {
        let leaving = self.leaving.clone();
        self.hand_overs.spawn(async move {
            leaving.cancelled().await;
            hand_over.await;
        });
    }

    /// Whether the process has turned unready for good.
    pub fn is_leaving(&self) -> bool {
        self.leaving.is_cancelled()
    }

    /// Waits until the process turns unready for good, which may be some time before shutdown begins.
    pub async fn leaving(&self) {
        self.leaving.cancelled().await;
    }

    /// Whether shutdown has begun.
    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// Whether it is too late even for short work, which shutdown would wait for until then.
    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Waits until shutdown begins.
    pub async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    /// Turns unready, hands over, stops taking work, and waits a short while for the work in hand.
    pub async fn shut_down(&self) {
        self.leaving.cancel();
        self.hand_overs.close();
        self.hand_overs.wait().await;
        self.stopping.cancel();
        self.work.close();
        let deadline = tokio::time::Instant::now() + GRACE;
        let _ = tokio::time::timeout(LAST_CALL, self.work.wait()).await;
        self.closed.cancel();
        if tokio::time::timeout_at(deadline, self.work.wait()).await.is_err() {
            tracing::warn!(tasks = self.work.len(), "stopping with unfinished work, which another replica takes over");
        }
    }
}

/// Starts listening for SIGTERM and SIGINT, and gives the future that waits for either.
pub fn termination() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
