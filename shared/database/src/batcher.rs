//! Group commit: whatever is asked while a statement runs goes into the next one.
//!
//! Starting a statement and committing it cost several times what its rows do. Nothing is delayed for the sake of sharing one.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tracing::Instrument;

use crate::{Pool, pool, within_deadline};

const MOST_AT_ONCE: usize = 64;
/// A statement that takes longer, perhaps waiting for a lock, holds up the next no further.
const LONGEST_TURN: Duration = Duration::from_millis(15);
/// Work for more members than this would hold up the work that shares its statement.
pub const MOST_MEMBERS_TO_SHARE: usize = 256;

/// Work of which one statement can do many.
pub trait Statement: Sized + Send + Sync + 'static {
    /// What comes of each.
    type Output: Send;

    /// Gives an output for each, in their order.
    fn run(pool: &Pool, all: &[Self]) -> impl Future<Output = sqlx::Result<Vec<Self::Output>>> + Send;
}

type Reply<S> = oneshot::Sender<Result<(S, <S as Statement>::Output)>>;

/// The queue for one kind of statement. Its callers bound it, since each waits for its own.
pub struct StatementBatcher<S: Statement> {
    pool: Pool,
    queue: mpsc::UnboundedSender<(S, Reply<S>)>,
}

impl<S: Statement> StatementBatcher<S> {
    /// Starts the task that empties it.
    pub fn new(pool: &Pool) -> Self {
        let pool = pool.for_one_purpose();
        let ((queue, mut waiting), own) = (mpsc::unbounded_channel::<(S, Reply<S>)>(), pool.clone());
        tokio::spawn(async move {
            let mut taken = Vec::new();
            while waiting.recv_many(&mut taken, 1).await > 0 {
                // The other events that were read with this one get to add theirs.
                tokio::task::yield_now().await;
                taken.extend(std::iter::from_fn(|| waiting.try_recv().ok()).take(MOST_AT_ONCE - 1));
                let (all, replies) = taken.drain(..).filter(|(_, reply)| !reply.is_closed()).unzip();
                let _ = tokio::time::timeout(LONGEST_TURN, tokio::spawn(answer(own.clone(), all, replies))).await;
            }
        });
        Self { pool, queue }
    }

    /// Does a piece of work about so many members, and gives it back with what has come of it.
    pub async fn run(&self, work: S, members: usize) -> Result<(S, S::Output)> {
        if members > MOST_MEMBERS_TO_SHARE {
            return alone(&self.pool, work).await;
        }
        self.join(work).await
    }

    /// The same in a shared statement, whatever its size.
    pub async fn join(&self, work: S) -> Result<(S, S::Output)> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.queue.send((work, reply));
        outcome.instrument(pool::span()).await.context("the process is stopping")?
    }
}

async fn alone<S: Statement>(pool: &Pool, work: S) -> Result<(S, S::Output)> {
    let output = S::run(pool, std::slice::from_ref(&work)).await?.pop();
    Ok((work, output.context("a statement gave no output")?))
}

async fn answer<S: Statement>(pool: Pool, all: Vec<S>, replies: Vec<Reply<S>>) {
    if all.is_empty() {
        return;
    }
    let outcomes = match within_deadline(S::run(&pool, &all)).await {
        Ok(outputs) => all.into_iter().zip(outputs).map(Ok).collect(),
        // One that the server refuses, or whose row cannot be read, must not take the others with it.
        Err(error)
            if all.len() > 1
                && matches!(
                    error.downcast_ref(),
                    Some(sqlx::Error::Database(_) | sqlx::Error::ColumnDecode { .. })
                ) =>
        {
            join_all(all.into_iter().map(|work| within_deadline(alone(&pool, work)))).await
        }
        Err(error) => all.iter().map(|_| Err(anyhow!("{error}"))).collect(),
    };
    replies.into_iter().zip::<Vec<_>>(outcomes).for_each(|(reply, outcome)| drop(reply.send(outcome)));
}
