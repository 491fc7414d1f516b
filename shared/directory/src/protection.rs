//! Which keys protect the XML and the floor control of a client or a partner (TS 33.180 clause 9).

use std::collections::HashMap;

use tocsin_mcptt::protection::{FloorKeys, Key, Protection, random};
use tocsin_mcptt::{McpttId, PublicIdentity};

use crate::{Address, Binding, Group, Part, Partner, Profile, ProtectionPolicy, View};

/// The provisioned key that a client is sent to under: its own, or else one for any client.
fn provisioned<'a>(user: Option<&'a Profile>, client: Option<&str>) -> Option<&'a Key> {
    let keys = user?.keys.as_deref()?;
    let is_for = |wanted: Option<&str>| keys.iter().find(|key| key.client.as_deref() == wanted);
    is_for(client).or_else(|| is_for(None)).or(keys.first())
}

/// Of a user's bindings, the one at any of these identities, and of several one with a key. A dialog may name a client in
/// another way, so unless that is the standing binding, it is the latest.
fn binding_at<'a>(
    standing: Option<&PublicIdentity>,
    all: &'a [Binding],
    identities: &[PublicIdentity],
) -> Option<&'a Binding> {
    let is_standing = standing.is_some_and(|standing| identities.contains(standing));
    let there = || all.iter().filter(|binding| identities.contains(&binding.identity));
    there().find(|binding| binding.key.is_some()).or(there().next()).or(all.first().filter(|_| !is_standing))
}

impl View {
    /// Whether clients may upload keys.
    pub fn takes_uploads(&self) -> bool {
        self.service.security_identity.is_some()
    }

    /// The keys for a client, given the one that it has uploaded. The profile may be left out if it says nothing of protection.
    ///
    /// Only a client that has uploaded a key, or whose protection is required, is sent signatures. A user who must be protected
    /// and has no key gets a random one, under which nothing of theirs counts and nothing can be read.
    pub fn protection_under(
        &self,
        user: &McpttId,
        profile: Option<&Profile>,
        client: Option<&str>,
        uploaded: Option<&Key>,
    ) -> Option<Box<Protection>> {
        let (is_required, cipher) =
            (profile.is_some_and(Profile::requires_protection), |key: &Key| key.cipher(self.derivation, user.as_str()));
        let own = uploaded.or_else(|| provisioned(profile, client)).map(cipher);
        let own = own.or_else(|| is_required.then(|| cipher(&Key::new([0; 4], random().into(), None))))?;
        let others = profile.into_iter().flat_map(|it| it.keys.iter().flatten()).map(cipher);
        let receiving = uploaded.map(|_| own.clone()).into_iter().chain(others).collect();
        let sending = match uploaded {
            _ if is_required => own.requiring_signatures(),
            Some(_) => own,
            None => own.without_signing(),
        };
        Some(Protection { sending, receiving }.into())
    }

    /// The provisioned keys for one of a user's clients.
    pub fn client_protection(&self, user: &Profile, client: Option<&str>) -> Option<Box<Protection>> {
        self.protection_under(&user.id, Some(user), client, None)
    }

    /// The keys for the client at one of these identities.
    pub async fn protection_at(
        &self,
        user: &Profile,
        identities: &[PublicIdentity],
    ) -> sqlx::Result<Option<Box<Protection>>> {
        if !self.depends_on_binding(Some(user)) {
            return Ok(self.client_protection(user, None));
        }
        // Without a copy to fall back on, a failure must not pass for a client that has no key.
        if !self.keeps(Part::Clients) {
            return Ok(self.protection_among(user, &self.bindings([&user.id]).await?, identities));
        }
        let _ = self.briefly(self.catch_up(None)).await;
        Ok(self.known_protection_at(user, identities))
    }

    /// The same, by the copy in memory.
    pub fn known_protection_at(&self, user: &Profile, identities: &[PublicIdentity]) -> Option<Box<Protection>> {
        let bindings = if self.depends_on_binding(Some(user)) { self.known_bindings(&user.id) } else { Vec::new() };
        self.protection_among(user, &bindings, identities)
    }

    fn depends_on_binding(&self, user: Option<&Profile>) -> bool {
        self.takes_uploads() || user.iter().flat_map(|it| it.keys.iter().flatten()).any(|key| key.client.is_some())
    }

    fn protection_among(
        &self,
        user: &Profile,
        all: &[Binding],
        identities: &[PublicIdentity],
    ) -> Option<Box<Protection>> {
        self.protection_with(&user.id, Some(user), binding_at(user.public_identity.as_ref(), all, identities), all)
    }

    /// It sends under the key of the binding `own`, and reads under those of `all`.
    fn protection_with(
        &self,
        user: &McpttId,
        profile: Option<&Profile>,
        own: Option<&Binding>,
        all: &[Binding],
    ) -> Option<Box<Protection>> {
        let (client, uploaded) = (own.map(|it| it.client.as_str()), own.and_then(|it| it.key.as_ref()));
        let mut protection = self.protection_under(user, profile, client, uploaded)?;
        let others = all.iter().filter_map(|it| it.key.as_ref()).filter(|key| Some(*key) != uploaded);
        protection.receiving.extend(others.map(|key| key.cipher(self.derivation, user.as_str())));
        Some(protection)
    }

    /// The keys between a partner and our function of the identity `own`. The first is used for sending.
    pub fn partner_protection(&self, partner: &Partner, own: &PublicIdentity) -> Option<Box<Protection>> {
        let keys = partner.keys.as_deref()?;
        let iwf = partner.iwf.as_ref().map_or_else(|| format!("sip:iwf@{}", partner.domain), ToString::to_string);
        let senders = [partner.participating.as_str(), partner.controlling.as_str(), &iwf];
        let receiving = keys.iter().flat_map(|key| senders.map(|sender| key.cipher(self.derivation, sender))).collect();
        let sending = keys.first()?.cipher(self.derivation, own.as_str());
        let is_required = partner.protection == Some(ProtectionPolicy::Required);
        let sending = if is_required { sending.requiring_signatures() } else { sending.without_signing() };
        Some(Protection { sending, receiving }.into())
    }

    /// The keys for a dialog with a user: with their partner, or with their client at the URI `remote`.
    pub async fn dialog_protection(
        &self,
        user: &McpttId,
        remote: &str,
        own: &PublicIdentity,
    ) -> sqlx::Result<Option<Box<Protection>>> {
        if let Some(partner) = self.partner_of(user) {
            return Ok(self.partner_protection(partner, own));
        }
        match self.user(user).await? {
            Some(profile) => self.protection_at(&profile, remote.parse().ok().as_slice()).await,
            None => Ok(None),
        }
    }

    /// The same for several dialogs, in two round trips at most.
    pub async fn dialog_protections(
        &self,
        dialogs: &[(&McpttId, &str, &PublicIdentity)],
    ) -> sqlx::Result<Vec<Option<Box<Protection>>>> {
        let users = Vec::from_iter(dialogs.iter().map(|(user, ..)| *user));
        let (addresses, bindings) = self.with_bindings(&users).await?;
        let keys = dialogs.iter().zip(addresses).map(|((user, remote, own), address)| {
            if let Some(partner) = self.partner_of(user) {
                return self.partner_protection(partner, own);
            }
            let (address, all) = (address?, bindings.get(*user).map_or(&[][..], Vec::as_slice));
            let own = binding_at(address.identity.as_ref(), all, remote.parse().ok().as_slice());
            self.protection_with(user, address.with_keys.as_deref(), own, all)
        });
        Ok(keys.collect())
    }

    /// Each user's address, and the bindings of those whose keys depend on one.
    async fn with_bindings(
        &self,
        users: &[&McpttId],
    ) -> sqlx::Result<(Vec<Option<Address>>, HashMap<McpttId, Vec<Binding>>)> {
        let (addresses, mut bindings) = (self.addresses(users).await?, HashMap::<_, Vec<_>>::new());
        let depends = |it: &Address| self.depends_on_binding(it.with_keys.as_deref());
        let unsure = users.iter().zip(&addresses).filter(|(_, address)| address.as_ref().is_some_and(depends));
        let unsure = Vec::from_iter(unsure.map(|(user, _)| *user));
        if !unsure.is_empty() {
            for binding in self.bindings(unsure).await? {
                bindings.entry(binding.user.clone()).or_default().push(binding);
            }
        }
        Ok((addresses, bindings))
    }

    /// Whether floor control in a group of ours is protected towards clients that have a key for that.
    pub fn protects_floor_control(&self, group: &Group) -> bool {
        group.document.protect_floor_control.unwrap_or(self.takes_uploads())
    }

    /// The keys for floor control with a partner. Of two systems, the one whose domain sorts later has the upper SSRCs.
    pub fn partner_floor_keys(&self, partner: &Partner) -> Option<FloorKeys> {
        FloorKeys::new(partner.keys.as_deref()?, self.service.domain.as_ref() > Some(&partner.domain))
    }

    /// The keys for floor control with each of some users, in a dialog with the URI that is given. It takes one round trip at most
    /// beside that for their profiles.
    pub async fn floor_keys(&self, parties: &[(&McpttId, &str)]) -> sqlx::Result<Vec<Option<FloorKeys>>> {
        let (addresses, bindings) = self.with_bindings(&Vec::from_iter(parties.iter().map(|(user, _)| *user))).await?;
        let keys = parties.iter().zip(addresses).map(|((user, remote), address)| {
            if let Some(partner) = self.partner_of(user) {
                return self.partner_floor_keys(partner);
            }
            let (address, all) = (address?, bindings.get(*user).map_or(&[][..], Vec::as_slice));
            let own =
                all.first().and_then(|_| binding_at(address.identity.as_ref(), all, remote.parse().ok().as_slice()));
            let given = || provisioned(address.with_keys.as_deref(), own.map(|it| it.client.as_str()));
            let first = own.and_then(|it| it.key.as_ref()).or_else(given)?;
            let others = all.iter().filter_map(|it| it.key.as_ref()).filter(|key| *key != first);
            FloorKeys::new([first].into_iter().chain(others), false)
        });
        Ok(keys.collect())
    }
}
