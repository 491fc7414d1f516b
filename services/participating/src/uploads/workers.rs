//! Threads for opening keys. Each takes milliseconds, for which it would hold up every alert on an async thread.

use std::sync::mpsc::TrySendError::{Disconnected, Full};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tocsin_runtime::telemetry::Shed;
use tokio::sync::oneshot;

/// About a second's work for one thread.
const MAX_WAITING_EACH: usize = 64;
/// It gives such a thread a third of the share of any other.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;
/// On a saturated machine such a thread can wait for seconds, and nobody could log on. So one more thread keeps the usual
/// priority, and rests this long after each job. That holds it to a small part of a core.
const REST: Duration = Duration::from_millis(60);

type Job = Box<dyn FnOnce() + Send>;

pub struct Workers {
    /// To the thread of usual priority. It takes a job only while it is waiting for one.
    prompt: mpsc::SyncSender<Job>,
    queue: mpsc::SyncSender<Job>,
    shed: Shed,
}

impl Workers {
    pub fn start() -> std::io::Result<Self> {
        let count = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        let (queue, jobs) = mpsc::sync_channel::<Job>(count * MAX_WAITING_EACH);
        for jobs in std::iter::repeat_n(Arc::new(Mutex::new(jobs)), count) {
            std::thread::Builder::new().name("uploads".into()).spawn(move || {
                // Only on Linux does each thread have a priority of its own.
                #[cfg(target_os = "linux")]
                let _ = rustix::process::nice(NICENESS);
                std::iter::from_fn(|| jobs.lock().recv().ok()).for_each(|job| job());
            })?;
        }
        let (prompt, jobs) = mpsc::sync_channel::<Job>(0);
        std::thread::Builder::new().name("uploads".into()).spawn(move || {
            for job in jobs {
                job();
                std::thread::sleep(REST);
            }
        })?;
        Ok(Self { prompt, queue, shed: Shed::new("uploads") })
    }

    /// Nothing if too much is waiting. Work that nobody waits for any more is left undone.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (sender, outcome) = oneshot::channel();
        let job = move || {
            if !sender.is_closed() {
                let _ = sender.send(work());
            }
        };
        if let Err(Full(job) | Disconnected(job)) = self.prompt.try_send(Box::new(job)) {
            self.queue.try_send(job).inspect_err(|_| self.shed.count()).ok()?;
        }
        outcome.await.ok()
    }
}

#[tokio::test]
async fn work_beyond_the_queue_is_refused_and_abandoned_work_is_left_undone() {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures_util::FutureExt;

    let (workers, gate, done) = (Workers::start().unwrap(), Arc::new(Mutex::new(())), Arc::new(AtomicUsize::new(0)));
    let (closed, mut waiting) = (gate.lock(), Vec::new());
    loop {
        let (gate, done) = (gate.clone(), done.clone());
        let mut job = Box::pin(workers.run(move || drop((gate.lock(), done.fetch_add(1, Relaxed)))));
        match (&mut job).now_or_never() {
            Some(outcome) => break assert_eq!(outcome, None),
            None => waiting.push(job),
        }
    }
    let (count, last) = (waiting.len(), waiting.pop().unwrap());
    drop((waiting, closed));
    assert_eq!(last.await, Some(()));
    assert!(count >= MAX_WAITING_EACH && done.load(Relaxed) < count / 2);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn some_work_runs_at_the_usual_priority_and_the_rest_below_it() {
    let priority = || rustix::process::getpriority_process(None).unwrap();
    let (workers, started) = (Workers::start().unwrap(), std::time::Instant::now());
    let mut unseen = vec![priority(), (priority() + NICENESS).min(19)];
    while !unseen.is_empty() {
        let (one, other) = tokio::join!(workers.run(priority), workers.run(priority));
        unseen.retain(|it| ![one, other].contains(&Some(*it)));
        assert!(started.elapsed() < Duration::from_secs(20), "nothing has run at {unseen:?}");
    }
}
