//! Threads for opening keys. Each takes milliseconds, for which it would hold up every alert on an async thread.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tocsin_runtime::telemetry::Shed;
use tokio::sync::oneshot;

/// About a second's work for one thread.
const MAX_WAITING_EACH: usize = 64;
/// It gives such a thread a third of the share of any other. With much less, nobody could log on while the machine is busy.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

type Job = Box<dyn FnOnce() + Send>;

pub struct Workers {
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
                let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
                std::iter::from_fn(|| jobs.lock().recv().ok()).for_each(|job| job());
            })?;
        }
        Ok(Self { queue, shed: Shed::new("uploads") })
    }

    /// Nothing if too much is waiting. Work that nobody waits for any more is left undone.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (sender, outcome) = oneshot::channel();
        let job = move || {
            if !sender.is_closed() {
                let _ = sender.send(work());
            }
        };
        self.queue.try_send(Box::new(job)).inspect_err(|_| self.shed.count()).ok()?;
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
