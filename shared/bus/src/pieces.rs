//! Messages that are larger than the NATS server's `max_payload`.
//!
//! Such a message carries only its first piece, and says where to ask for the others. Whichever replica gets it fetches
//! them from the sender, so the pieces need no order and cannot go to different members of a queue group.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::{Client, HeaderMap, Message, Subscriber};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;

/// The largest event or reply, in bytes.
pub const MAX_SIZE: usize = 16 << 20;
/// Its value is the whole size, a blank, and the subject to which the offset of each further piece is sent.
const REST: &str = "Tocsin-Rest";
/// What is left of `max_payload` for the header fields.
const HEADER_ROOM: usize = 1024;
/// Longer than anyone waits for an event to be handled.
const OFFERED_FOR: Duration = Duration::from_secs(5);
const FETCHED_AT_ONCE: usize = 8;

/// Gives what fits into one message, and offers any rest. With `is_for_all`, several replicas may ask for each piece.
pub async fn first(client: &Client, headers: &mut HeaderMap, whole: Bytes, is_for_all: bool) -> Result<Bytes> {
    let size = client.max_payload().saturating_sub(HEADER_ROOM);
    if whole.len() <= size {
        return Ok(whole);
    }
    ensure!(size > 0, "the NATS server's max_payload is only {} bytes", client.max_payload());
    let subject = client.new_inbox();
    headers.insert(REST, format!("{} {subject}", whole.len()));
    let requests = client.subscribe(subject).await?;
    let count = if is_for_all { usize::MAX } else { whole.len().div_ceil(size) - 1 };
    tokio::spawn(timeout(OFFERED_FOR, offer(client.clone(), requests, whole.clone(), size, count)));
    Ok(whole.slice(..size))
}

async fn offer(client: Client, requests: Subscriber, whole: Bytes, size: usize, count: usize) {
    let mut requests = requests.take(count);
    while let Some(request) = requests.next().await {
        let offset = std::str::from_utf8(&request.payload).ok().and_then(|text| text.parse::<usize>().ok());
        if let Some((offset, inbox)) = offset.filter(|offset| *offset < whole.len()).zip(request.reply) {
            let _ = client.publish(inbox, whole.slice(offset..whole.len().min(offset + size))).await;
        }
    }
}

/// A message's payload, with any pieces that its sender still has.
pub async fn whole(client: &Client, message: &Message) -> Result<Bytes> {
    let Some(rest) = message.headers.as_ref().and_then(|headers| headers.get(REST)) else {
        return Ok(message.payload.clone());
    };
    let (total, subject) = rest.as_str().split_once(' ').context("its header is malformed")?;
    let (total, size) = (total.parse::<usize>()?, message.payload.len());
    ensure!(size > 0 && total <= MAX_SIZE, "its header is malformed");
    let fetch = |offset: usize| client.request(subject.to_owned(), offset.to_string().into());
    let pieces = stream::iter((size..total).step_by(size)).map(fetch).buffered(FETCHED_AT_ONCE);
    let joining = pieces.try_fold(message.payload.to_vec(), |mut whole, piece| {
        whole.extend_from_slice(&piece.payload);
        std::future::ready(Ok(whole))
    });
    Ok(timeout(OFFERED_FOR, joining).await.context("its sender is silent")??.into())
}
