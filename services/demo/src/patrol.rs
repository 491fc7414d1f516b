//! What `--stay` keeps on the console's map: an alert that stands, and a crew that moves in and out of its reach.

use std::f64::consts::TAU;
use std::time::Duration;

use anyhow::Result;
use tocsin_client::{Cancellation, Event};
use tocsin_mcptt::{GroupId, Position};
use tocsin_sip::Transport::Tcp;
use tokio::time::sleep;

use crate::Target;
use crate::crew::Person;
use crate::radio::Radio;

const CRITERIA: &str = "near:3000, role:dispatcher";
/// In seconds.
const LAP: u32 = 90;
const UNTIL_NEXT_ALERT: u32 = 15;
/// Bob's radio is off for this long after each alert, so that there is someone to be unreached.
const OUT_OF_COVERAGE: u32 = 25;

fn from_the_fire(east: f64, north: f64) -> Position {
    Position::from_degrees(59.9111 + north / 111.4, 10.7528 + east / 55.9).expect("Oslo is on the Earth")
}

/// A crew that keeps moving and alerting, so that the console has something to show.
pub struct Patrol {
    crew: [Person; 3],
    bob: Option<Person>,
    alert: Option<GroupId>,
}

impl Patrol {
    /// Switches its clients on.
    pub async fn start(target: &Target) -> Result<Self> {
        let on = |name| Person::switch_on(name, target.sip, Tcp);
        Ok(Self { crew: tokio::try_join!(on("alice"), on("carol"), on("dana"))?.into(), bob: None, alert: None })
    }

    /// It ends only by failing.
    pub async fn run(&mut self, target: &Target) -> Result<()> {
        let (erik, mut gateway) = (Radio::switch_on(target)?, Radio::switch_on(target)?);
        tokio::try_join!(gateway.acknowledges_everything(), self.walk(target, &erik)).map(drop)
    }

    async fn walk(&mut self, target: &Target, erik: &Radio) -> Result<()> {
        let mut raise_at = 0;
        for second in 0_u32.. {
            let (sine, cosine) = (TAU * f64::from(second) / f64::from(LAP)).sin_cos();
            if second == raise_at || second == raise_at + OUT_OF_COVERAGE {
                let bob = Person::switch_on("bob", target.sip, Tcp).await?;
                bob.client.move_to(from_the_fire(-1.5, 1.2)).await?;
                for person in self.bob.replace(bob).into_iter().chain(self.bob.take_if(|_| second == raise_at)) {
                    person.client.close().await;
                }
            }
            let [alice, carol, dana] = &self.crew;
            carol.client.move_to(from_the_fire(1.9 - 1.3 * cosine, 1.6 * sine + 0.7)).await?;
            dana.client.move_to(from_the_fire(2.6, -2.2)).await?;
            erik.reports(from_the_fire(-0.6 + 1.1 * sine, -1.2 + 0.5 * cosine)).await?;
            if second == raise_at {
                alice.client.adhoc_alert(CRITERIA, Some(from_the_fire(0.0, 0.0))).await?;
            }
            sleep(Duration::from_secs(1)).await;
            let originator = self.crew[0].id.clone();
            for person in self.crew.iter_mut().chain(&mut self.bob) {
                while let Some(event) = person.next_event() {
                    match event {
                        Event::AdhocReceipt { group, alert_stands: true, .. } => self.alert = Some(group),
                        // Someone has cancelled it in the console.
                        Event::AlertCancelled { group, .. }
                            if person.id == originator && self.alert.as_ref() == Some(&group) =>
                        {
                            (self.alert, raise_at) = (None, second + UNTIL_NEXT_ALERT)
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }

    /// Leaves no alert for the next run.
    pub async fn stop(self) {
        if let Some(group) = &self.alert {
            let _ = self.crew[0].client.cancel_adhoc(Cancellation::new(group)).await;
        }
        for person in self.crew.into_iter().chain(self.bob) {
            person.client.close().await;
        }
    }
}
