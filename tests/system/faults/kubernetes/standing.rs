//! A group alert and an adhoc alert that stand while one release takes the place of another.

use fastrand::Rng;
use tocsin_mcptt::{GroupId, Info, Location, location};
use tocsin_sip::{Part, Request};

use crate::faults::clients::Clients;
use crate::faults::history::{Change, Event};
use crate::harness::*;

const TOPIC: &str = "pair/patient";

pub struct Standing<'a> {
    clients: &'a Clients,
    adhoc: GroupId,
    random: Rng,
}

fn report(name: &str, is_near: bool) -> Request {
    let position = at(if is_near { 10.0 } else { 10.1 }, 20.0);
    message(name, &[Part::new(location::CONTENT_TYPE, Location::report(position, None).to_xml())])
}

impl<'a> Standing<'a> {
    pub async fn raise(clients: &'a Clients, mut random: Rng) -> Self {
        clients.send(&report("nearby", true), &mut random).await;
        let info = Info::new().adhoc_alert_ind(true).criteria("role:medic and near:1000").client_id("lost");
        clients.send(&message("lost", &[info_part(&info), location_part(at(10.0, 20.0))]), &mut random).await;
        assert!(clients.wait_until(|| clients.adhoc_groups.lock().contains_key("lost")).await);
        let adhoc = clients.adhoc_groups.lock()["lost"].clone();
        let (topic, members) = (adhoc.to_string(), vec!["nearby".to_owned()]);
        clients.history.record(Event::Accepted { topic, change: Change::at(0), members, is_new_alert: true });
        let mut standing = Self { clients, adhoc, random };
        standing.tells("colleague", TOPIC, clients.request_for(0, "pair", "patient"), Change::at(0)).await;
        standing
    }

    async fn tells(&mut self, member: &str, topic: &str, request: Request, change: Change) {
        let members = [member.to_owned()];
        self.clients.say(topic, &request, change, &members, &mut self.random).await;
        let has_heard = self.clients.wait_until(|| self.clients.history.have_heard(topic, &members, change)).await;
        assert!(has_heard, "{member} has not heard {change:?} of {topic}");
    }

    /// The criteria still hold for someone who comes, or leaves.
    pub async fn someone_moves(&mut self, is_near: bool) {
        self.tells("arriving", &self.adhoc.to_string(), report("arriving", is_near), Change::without_step(is_near))
            .await;
    }

    pub async fn cancel(mut self) {
        self.tells("colleague", TOPIC, self.clients.request_for(1, "pair", "patient"), Change::at(1)).await;
        let cancellation = message("dispatcher0", &[info_part(&cancel_adhoc(&self.adhoc))]);
        self.tells("nearby", &self.adhoc.to_string(), cancellation, Change::at(1)).await;
    }
}
