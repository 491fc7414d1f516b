//! Delivery: the shell around the rules of `tocsin_delivery`, with their store and their events.
//!
//! | Module | Does |
//! |---|---|
//! | `messages` | Turns a decision's notices into the batches that are committed with it |
//! | `sender` | Starts attempts, as the scheduler finds room for them |
//! | `reports` | Takes the edges' reports and check-ins |
//! | `follow_ups` | Sends what can only be worked out later: corrections, and the end of a very large alert |
//! | `store` | The tables |

pub(crate) mod follow_ups;
pub(crate) mod messages;
pub(crate) mod reports;
pub(crate) mod sender;
pub mod store;

use std::time::Instant;

use parking_lot::Mutex;
use tocsin_database::Pool;
use tocsin_delivery::timing::{FINISH_TOGETHER_WITHIN, Micros, duration};
use tocsin_delivery::{Reservation, Scheduler, Work};
use tocsin_mcptt::{GroupId, McpttId};
use tokio::sync::Notify;
use tokio::time::timeout;
use uuid::Uuid;

use self::store::Outbox;

/// One replica's part in delivery.
pub(crate) struct Delivery {
    replica: Uuid,
    outbox: Outbox,
    scheduler: Mutex<Scheduler>,
    /// The scheduler's clock starts here.
    started: Instant,
    /// Wakes the task that takes work from the scheduler.
    may_have_work: Notify,
    has_released: Notify,
    /// Wake the tasks that make the two kinds of follow-up.
    pub has_unannounced_end: Notify,
    has_rechecks: Notify,
    /// Users who have been heard from, and have yet to be looked up in the outbox.
    heard_from: Mutex<Vec<McpttId>>,
    /// Held while they are.
    next_look_at: tokio::sync::Mutex<tokio::time::Instant>,
}

impl Delivery {
    pub fn new(pool: &Pool) -> Self {
        Self {
            replica: Uuid::new_v4(),
            outbox: Outbox::new(pool),
            scheduler: Mutex::default(),
            started: Instant::now(),
            may_have_work: Notify::new(),
            has_released: Notify::new(),
            has_unannounced_end: Notify::new(),
            has_rechecks: Notify::new(),
            heard_from: Mutex::default(),
            next_look_at: tokio::time::Instant::now().into(),
        }
    }

    pub fn replica(&self) -> Uuid {
        self.replica
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    fn now(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    fn with_scheduler<T>(&self, change: impl FnOnce(&mut Scheduler, Micros) -> T) -> T {
        let mut scheduler = self.scheduler.lock();
        let outcome = change(&mut scheduler, self.now());
        self.may_have_work.notify_one();
        outcome
    }

    fn schedule(&self, work: impl IntoIterator<Item = Work>) {
        let mut work = work.into_iter().peekable();
        if work.peek().is_some() {
            self.with_scheduler(|scheduler, _| work.for_each(|work| scheduler.push(work)));
        }
    }

    fn release(&self, reservation: Reservation) {
        self.with_scheduler(|scheduler, _| scheduler.release(reservation));
        self.has_released.notify_waiters();
    }

    /// The batches of one message finish within moments of each other, and one statement can then remove them all.
    async fn wait_for_other_batches(&self, group: &GroupId) {
        let waiting = async {
            loop {
                let released = self.has_released.notified();
                if !self.scheduler.lock().is_sending_to(group) {
                    return;
                }
                released.await;
            }
        };
        let _ = timeout(duration(FINISH_TOGETHER_WITHIN), waiting).await;
    }
}
