//! What `--stay` keeps on the console: alerts that come again once they have been handled, and a crew that moves and answers.

use std::f64::consts::TAU;
use std::time::Duration;

use anyhow::Result;
use tocsin_client::{Cancellation, Event, Speech};
use tocsin_mcptt::{GroupId, McpttId, Position};
use tocsin_sip::Transport::Tcp;
use tokio::time::sleep;

use crate::Target;
use crate::control_room::ControlRoom;
use crate::crew::Person;
use crate::radio::Radio;
use crate::scenes::SPEECH;

const CRITERIA: &str = "near:3000, role:dispatcher";
const CREW: &str = "sip:crew@example.org";
/// In seconds.
const LAP: u32 = 90;
const UNTIL_NEXT_ALERT: u32 = 10;
/// Bob's radio is off for this long after each alert, so that there is someone to be unreached.
const OUT_OF_COVERAGE: u32 = 25;

fn from_the_fire(east: f64, north: f64) -> Position {
    Position::from_degrees(59.9111 + north / 111.4, 10.7528 + east / 55.9).expect("Oslo is on the Earth")
}

/// A crew that keeps moving and alerting, so that the console has something to show.
pub struct Patrol {
    crew: [Person; 3],
    bob: Option<Person>,
    /// The group of Alice's alert.
    alert: Option<GroupId>,
    /// Carol alerts her crew at the end of each lap, unless her last alert stands.
    is_carol_alerting: bool,
    /// Who has heard Dana talk, and will answer when she has finished.
    listener: Option<McpttId>,
}

impl Patrol {
    /// Switches its clients on.
    pub async fn start(target: &Target) -> Result<Self> {
        let on = |name| Person::switch_on(name, target.sip, Tcp);
        let crew: [Person; 3] = tokio::try_join!(on("alice"), on("carol"), on("dana"))?.into();
        ControlRoom::open(target, &crew[2].id)?.tidy_up().await?;
        Ok(Self { crew, bob: None, alert: None, is_carol_alerting: false, listener: None })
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
            if second % LAP == LAP - 1 && !std::mem::replace(&mut self.is_carol_alerting, true) {
                carol.client.alert(&CREW.parse()?, None).await?;
            }
            sleep(Duration::from_secs(1)).await;
            if self.react()? {
                raise_at = second + UNTIL_NEXT_ALERT;
            }
        }
        Ok(())
    }

    /// Goes through what the clients have been told. Gives whether Alice's alert has been cancelled.
    fn react(&mut self) -> Result<bool> {
        let ([alice, carol, dana], mut has_ended) = (self.crew.each_ref().map(|it| it.id.clone()), false);
        for person in self.crew.iter_mut().chain(&mut self.bob) {
            while let Some(event) = person.next_event() {
                match event {
                    Event::AdhocReceipt { group, alert_stands: true, .. } => self.alert = Some(group),
                    Event::AlertCancelled { group, .. }
                        if person.id == alice && self.alert.as_ref() == Some(&group) =>
                    {
                        (self.alert, has_ended) = (None, true)
                    }
                    Event::AlertCancelled { originator, .. } if originator == carol => self.is_carol_alerting = false,
                    Event::FloorTaken { by: Some(by), .. } if by == dana && person.id != dana => {
                        self.listener.get_or_insert(person.id.clone());
                    }
                    Event::FloorIdle { group, .. } | Event::CallEnded { group, .. }
                        if self.listener.as_ref() == Some(&person.id) =>
                    {
                        let (call, speech) = (
                            person.client.calls().into_iter().find(|it| *it.group() == group),
                            Speech::from_file(SPEECH)?,
                        );
                        tokio::spawn(async move { call?.talk(&speech).await.ok() });
                        self.listener = None;
                    }
                    _ => {}
                }
            }
        }
        Ok(has_ended)
    }

    /// Leaves no alert for the next run.
    pub async fn stop(self) {
        let [alice, carol, dana] = &self.crew;
        for call in self.crew.iter().flat_map(|person| person.client.calls()) {
            let _ = call.leave().await;
        }
        if let Some(group) = &self.alert {
            let _ = alice.client.cancel_adhoc(Cancellation::new(group)).await;
        }
        if let Ok(crew) = CREW.parse() {
            let cancellation = Cancellation::new(&crew).ending_emergency();
            let _ = dana
                .client
                .cancel(if self.is_carol_alerting { cancellation.of(&carol.id) } else { cancellation })
                .await;
        }
        for person in self.crew.into_iter().chain(self.bob) {
            person.client.close().await;
        }
    }
}
