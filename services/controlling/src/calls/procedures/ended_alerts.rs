//! No INVITE may raise an alert after its cancellation.
//!
//! A cancellation does not wait for the call, and leaves it alone. So every decision about the call looks for alerts
//! that have ended, before it sends anything.

use tocsin_mcptt::McpttId;

use super::Draft;
use crate::calls::leg::OutgoingRequest;
use crate::decision::Topic;

impl Draft<'_> {
    /// Whether a user's alert stands once this decision is committed.
    pub fn alert_stands(&self, originator: &McpttId) -> bool {
        let is_raised = self.decision.saved.iter().any(|alert| alert.originator == *originator);
        let is_cleared = self.decision.cleared.as_ref().is_some_and(|(of, _)| of == originator);
        (is_raised || self.group.alerting.contains(originator)) && !is_cleared
    }

    /// An earlier cancellation has gone to everybody by MESSAGE, so none is owed another.
    pub(super) fn catch_up_with_cancellations(&mut self) {
        for (user, originator) in self.unsay_ended_alerts() {
            let topic = Topic::Alert(originator);
            self.call.fallbacks.retain(|fallback| fallback.user != user || fallback.topic != topic);
        }
    }

    /// Gives each user whose INVITE it has changed, with the alert's originator. An INVITE that is on its way is
    /// followed up when it is answered.
    pub(super) fn unsay_ended_alerts(&mut self) -> Vec<(McpttId, McpttId)> {
        let (mut legs, mut changed) = (std::mem::take(&mut self.call.legs), Vec::new());
        for leg in &mut legs {
            let waiting = leg.queue.iter_mut().filter_map(|outgoing| self.unsay(outgoing));
            changed.extend(waiting.map(|originator| (leg.user.clone(), originator)));
            if let Some(sent) = &mut leg.sent
                && let Some(originator) = self.unsay(&mut sent.outgoing)
            {
                sent.outdated = Some(originator.clone());
                changed.push((leg.user.clone(), originator));
            }
        }
        self.call.legs = legs;
        changed
    }

    /// Takes an alert that has ended out of a request, and gives its originator.
    fn unsay(&self, outgoing: &mut OutgoingRequest) -> Option<McpttId> {
        let originator = self.call.alert_raised_by(outgoing).filter(|it| !self.alert_stands(it))?.clone();
        outgoing.drop_alert();
        Some(originator)
    }
}
