//! Which partner system sent a request, and what it may speak of.

use std::net::IpAddr;

use tocsin_mcptt::{CallKind, Exchange, Info, PublicIdentity, Uri};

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

    /// Whether a trusted peer may assert these identities. One that is known to be a partner has only its own,
    /// and nobody is two partners at once.
    pub fn may_assert(&self, source: Option<IpAddr>, asserted: &[PublicIdentity]) -> bool {
        let functions = |it: &&Partner| {
            asserted
                .iter()
                .any(|identity| [&it.participating, &it.controlling].contains(&identity) || it.has_iwf(identity))
        };
        if asserted.len() > 1 && self.partners.iter().filter(functions).count() > 1 {
            return false;
        }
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
        // A private call is controlled by its caller's system, so a partner can only name its own user as the caller.
        let is_private = method == "INVITE" && CallKind::named_in(info).is_private();
        if is_private && info.calling_user_id.as_ref().is_none_or(|caller| caller.domain() != partner.domain) {
            return Ok(false);
        }
        Ok(match if determines { info.requested_group() } else { info.calling_group_id.clone() } {
            Some(group) => group.domain() == partner.domain && self.group(&group).await?.is_none(),
            // A group alert's receipt names no group, and a private call need not.
            None => is_private || (!determines && info.is_receipt() && method == "MESSAGE"),
        })
    }
}
