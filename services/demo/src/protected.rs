//! The demo's last scenes, in which the clients protect all that they send (TS 33.180).

use anyhow::Result;
use tocsin_client::{CallOptions, Callee, Cancellation, Keys};
use tocsin_mcptt::GroupId;
use tocsin_sip::Transport::Tcp;

use crate::Target;
use crate::crew::{Person, scene};
use crate::radio::Radio;
use crate::scenes::{north_of_the_fire, speak_and_end};

/// `keys_of` gives a user's keys, from the KMS that the server has its own from.
pub async fn play_protected(target: &Target, keys_of: impl Fn(&str) -> Keys) -> Result<()> {
    let (crew, mut erik): (GroupId, _) = ("sip:crew@example.org".parse()?, Radio::switch_on(target)?);
    let switch_on = |name| Person::switch_on_with(name, target.sip, Tcp, |id| Some(keys_of(id)));
    let (mut alice, mut bob) = (switch_on("alice").await?, switch_on("bob").await?);
    let (mut carol, mut dana) = (switch_on("carol").await?, switch_on("dana").await?);

    let start =
        scene("Each radio has now uploaded a key. Alice's next alert is encrypted and signed for each of them.");
    alice.client.alert(&crew, Some(north_of_the_fire(0.0))).await?;
    alice.gets_receipt(start, true).await?;
    for member in [&mut bob, &mut carol, &mut dana] {
        member.hears_alert(start, &alice.id).await?;
    }
    erik.hears(start, &alice.id, true).await?;
    let start = scene("She cancels it.");
    alice.client.cancel(Cancellation::new(&crew)).await?;
    for member in [&mut bob, &mut carol, &mut dana] {
        member.hears_cancellation(start, &alice.id).await?;
    }
    erik.hears(start, &alice.id, false).await?;

    let start = scene("She calls Bob. Floor control is protected, and only he has the key to her speech.");
    let mut options = CallOptions::default();
    options.end_to_end = true;
    let call = alice.client.call_with(&Callee::Private(bob.id.clone()), &options).await?;
    speak_and_end(start, &call, [&mut bob]).await?;
    for person in [alice, bob, carol, dana] {
        person.client.close().await;
    }
    Ok(())
}
