//! Checks and decrypts a request whose sender may not be bound yet, so that only its keys say who that is (TS 24.379 7.3.1A).

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::protection::{Key, Protection, encrypted_elements, is_protectable, keys_named};
use tocsin_mcptt::{McpttId, Warning};

use super::fields::Refusal;
use crate::service::Participating;
use crate::uploads::{self, Upload};

pub struct Opened {
    /// In the clear.
    pub request: SipRequest,
    /// The user whose key it was under.
    pub owner: Option<McpttId>,
    /// The key that it has brought.
    pub upload: Option<Key>,
}

fn refusal(warning: Warning) -> Refusal {
    SipResponse::from(warning).into()
}

fn encrypted_in(request: &SipRequest) -> Vec<String> {
    let each = request.parts.iter().flat_map(|part| encrypted_elements(&part.content_type, &part.content));
    each.map(|(name, _)| name).collect()
}

impl Opened {
    /// Fails if it was under another user's key, or under none although this user's protection is required.
    pub fn check_sender(&self, user: &Profile) -> Result<(), Refusal> {
        let has_xml = self.request.parts.iter().any(|part| is_protectable(&part.content_type));
        match &self.owner {
            Some(owner) if *owner != user.id => Err(refusal(Warning::UnableToDecrypt)),
            None if has_xml && user.requires_protection() => Err(refusal(Warning::IntegrityCheckFailed)),
            _ => Ok(()),
        }
    }
}

pub async fn open(
    service: &Participating,
    directory: &Arc<View>,
    request: SipRequest,
) -> Result<Result<Opened, Refusal>> {
    if let Some(part) = uploads::part_in(directory, &request) {
        let Upload { user, key } = match service.uploads.open(directory, &part.content).await {
            Ok(upload) => upload,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let protection = directory.protection_under(&user, directory.user(&user).await?.as_deref(), None, Some(&key));
        return Ok(under(&request, protection.as_deref()).map(|request| Opened {
            request,
            owner: Some(user),
            upload: Some(key),
        }));
    }
    let named = request.parts.iter().find_map(|part| keys_named(&part.content_type, &part.content).pop());
    let is_encrypted = !encrypted_in(&request).is_empty();
    let mut failure = is_encrypted.then(|| refusal(Warning::UnableToDecrypt));
    if named.is_some() || is_encrypted {
        let identities = if request.method == "REGISTER" { request.to.as_slice() } else { &request.asserted };
        let owners = match named {
            Some(id) => directory.owners_of_key(id).await?,
            None => Vec::new(),
        };
        let owners = directory.users(&Vec::from_iter(&owners)).await?.into_iter().flatten();
        for owner in directory.bound_user(identities).await?.into_iter().chain(owners) {
            let Some(protection) = directory.protection_at(&owner, identities).await? else { continue };
            match under(&request, Some(&protection)) {
                Ok(request) => return Ok(Ok(Opened { request, owner: Some(owner.id.clone()), upload: None })),
                Err(refusal) => failure = Some(refusal),
            }
        }
    }
    Ok(failure.map_or(Ok(Opened { request, owner: None, upload: None }), Err))
}

/// The token and the client ID are both encrypted, or neither is.
fn under(request: &SipRequest, protection: Option<&Protection>) -> Result<SipRequest, Refusal> {
    let (before, opened) = (encrypted_in(request), request.clone().decrypted(protection));
    opened.check_signatures().map_err(SipResponse::from)?;
    let was_encrypted = |name: &str| before.iter().any(|element| element == name);
    let info = opened.bodies().ok().and_then(|bodies| bodies.info);
    let is_mixed = info.is_some_and(|info| info.access_token.is_some() && info.client_id.is_some())
        && was_encrypted("mcptt-access-token") != was_encrypted("mcptt-client-id");
    if is_mixed || !encrypted_in(&opened).is_empty() { Err(refusal(Warning::UnableToDecrypt)) } else { Ok(opened) }
}
