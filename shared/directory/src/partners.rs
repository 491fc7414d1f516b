//! Which partner system sent a request, and what it may speak of.

use std::net::IpAddr;

use tocsin_mcptt::{Exchange, Info, PublicIdentity, Uri};

use crate::{Partner, View};

impl View {
    /// The partner in whose domain a user or a group lies.
    pub fn partner_of(&self, identity: &Uri) -> Option<&Partner> {
        self.partners.iter().find(|partner| partner.domain == identity.domain())
    }

    /// The partner whose function, as `function` picks it, is among these asserted identities.
    pub fn partner_asserted(
        &self,
        asserted: &[PublicIdentity],
        function: fn(&Partner) -> &PublicIdentity,
    ) -> Option<&Partner> {
        self.partners.iter().find(|partner| asserted.contains(function(partner)))
    }

    /// Whether a trusted peer may assert these identities. One that is known to be a partner has only its own.
    pub fn may_assert(&self, source: Option<IpAddr>, asserted: &[PublicIdentity]) -> bool {
        let is_there = |partner: &&Partner| {
            source.is_some_and(|source| partner.addresses.iter().any(|network| network.contains(&source)))
        };
        let mut senders = self.partners.iter().filter(is_there).peekable();
        senders.peek().is_none()
            || senders.any(|partner| !asserted.is_empty() && asserted.iter().all(|identity| partner.owns(identity)))
    }

    /// The partner of this domain.
    pub fn partner(&self, domain: &str) -> Option<&Partner> {
        self.partners.iter().find(|partner| partner.domain == domain)
    }

    /// The partner that these identities assert in the participating role.
    pub fn participating_partner(&self, asserted: &[PublicIdentity]) -> Option<&Partner> {
        self.partner_asserted(asserted, |partner| &partner.participating)
            .or_else(|| self.interworking_partner(asserted))
    }

    /// The partner that these identities assert in the controlling role.
    pub fn controlling_partner(&self, asserted: &[PublicIdentity]) -> Option<&Partner> {
        self.partner_asserted(asserted, |partner| &partner.controlling).or_else(|| self.interworking_partner(asserted))
    }

    fn interworking_partner(&self, asserted: &[PublicIdentity]) -> Option<&Partner> {
        self.partners.iter().find(|partner| asserted.iter().any(|identity| partner.has_iwf(identity)))
    }

    /// A partner's controlling function may name any originator, but only on its own groups.
    pub async fn is_on_own_group(&self, partner: &Partner, method: &str, info: &Info) -> sqlx::Result<bool> {
        let determines = Exchange::of(info).is_some_and(|exchange| exchange != Exchange::ChangeCriteria);
        Ok(match if determines { info.requested_group() } else { info.calling_group_id.clone() } {
            Some(group) => group.domain() == partner.domain && self.group(&group).await?.is_none(),
            // A group alert's receipt names no group.
            None => !determines && info.is_receipt() && method == "MESSAGE",
        })
    }
}
