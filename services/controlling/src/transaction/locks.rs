//! Locks by key.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// So many may share a lock. When a whole group alerts at once, the rest wait here, and not ahead of other groups.
const SHARED_BY: u32 = 48;

/// A lock for each key, which exists while it is held or waited for. Those who wait are served in order.
pub struct Locks<K>(Mutex<HashMap<K, Arc<Semaphore>>>);

impl<K> Default for Locks<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

pub struct Guard<'a, K: Hash + Eq> {
    locks: &'a Locks<K>,
    key: K,
    lock: Option<Arc<Semaphore>>,
    held: Option<OwnedSemaphorePermit>,
}

impl<K: Hash + Eq + Clone> Locks<K> {
    pub async fn shared(&self, key: K) -> Guard<'_, K> {
        self.take(key, 1).await
    }

    pub async fn exclusive(&self, key: K) -> Guard<'_, K> {
        self.take(key, SHARED_BY).await
    }

    pub fn is_taken(&self, key: &K) -> bool {
        self.0.lock().contains_key(key)
    }

    async fn take(&self, key: K, shares: u32) -> Guard<'_, K> {
        let lock =
            self.0.lock().entry(key.clone()).or_insert_with(|| Semaphore::new(SHARED_BY as usize).into()).clone();
        // It is made first, so that it also tidies up after a caller who stops waiting.
        let mut guard = Guard { locks: self, key, lock: Some(lock.clone()), held: None };
        guard.held = lock.acquire_many_owned(shares).await.ok();
        guard
    }
}

impl<K: Hash + Eq> Drop for Guard<'_, K> {
    fn drop(&mut self) {
        let mut locks = self.locks.0.lock();
        (self.held, self.lock) = (None, None);
        if locks.get(&self.key).is_some_and(|lock| Arc::strong_count(lock) == 1) {
            locks.remove(&self.key);
        }
    }
}

#[test]
fn a_lock_is_shared_or_exclusive_and_gone_when_nobody_wants_it() {
    use futures_util::FutureExt;
    let locks = Locks::default();
    let held = [locks.shared(1), locks.shared(1)].map(|lock| lock.now_or_never().unwrap());
    assert!(locks.exclusive(1).now_or_never().is_none() && locks.exclusive(2).now_or_never().is_some());
    drop(held);
    assert!(locks.0.lock().is_empty());
}
