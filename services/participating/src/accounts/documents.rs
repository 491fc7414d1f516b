//! Subscriptions to configuration documents (TS 24.484 6.3.13, TS 24.481 6.3.13, RFC 5875).

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::xcap::{self, Document};
use tocsin_mcptt::{Warning, resource_list};

use super::account::{Account, Facts, Subscription};
use super::fields::read_part;
use super::{authorisation, opening, subscription};
use crate::documents::changes::SERVICE_TOPIC;
use crate::documents::{self, CONFIGURATION_SCOPE, Found, GROUP_SCOPE};
use crate::service::Participating;

/// The most documents in one subscription.
const MAX_DOCUMENTS: usize = 1024;

/// A client may subscribe before it is authorised for the service, and so shows its token.
pub async fn subscribe(
    service: &Arc<Participating>,
    directory: &Arc<View>,
    request: SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let opened = match opening::open(service, directory, request).await? {
        Ok(opened) => opened,
        Err(refusal) => return Ok(*refusal),
    };
    let mut request = opened.request.clone();
    let paths = match read_part(&request, resource_list::CONTENT_TYPE, xcap::listed) {
        Ok(paths) => paths.unwrap_or_default(),
        Err(error) => return Ok(error.into()),
    };
    if !(1..=MAX_DOCUMENTS).contains(&paths.len()) {
        return Ok(
            SipResponse::new(400).because(format_args!("the resource list must name 1 to {MAX_DOCUMENTS} documents"))
        );
    }
    request.parts.retain(|part| !has_type(&part.content_type, resource_list::CONTENT_TYPE));
    let token = match request.bodies() {
        Ok(bodies) => bodies.info.and_then(|info| info.access_token),
        Err(error) => return Ok(error.into()),
    };
    let user = match (token.zip(request.asserted.first()), sender) {
        (Some((token, identity)), _) => {
            let user =
                authorisation::identify(service, directory, &token, &[CONFIGURATION_SCOPE, GROUP_SCOPE], identity)
                    .await?;
            user.and_then(|user| opened.check_sender(&user).map(|()| user.id.clone()))
        }
        (None, Some(sender)) => opened.check_sender(sender).map(|()| sender.id.clone()),
        (None, None) => return Ok(Warning::UserUnknown.into()),
    };
    let user = match user {
        Ok(user) => user,
        Err(refusal) => return Ok(*refusal),
    };
    // What names no document, or another user's, is never mentioned (RFC 5875 4.6).
    subscription::follow(service, &user, &request, paths, &directory.own()?.participating).await
}

/// Adds the tags of the documents that an account follows, as of this version of the directory or a later one.
pub async fn load(service: &Participating, account: &Account, version: i64, facts: &mut Facts) -> Result<()> {
    let paths = account.followed(xcap::EVENT);
    if paths.is_empty() {
        return Ok(());
    }
    service.directory.versions().wait_for(|known| *known >= version).await?;
    let directory = service.directory.view().await?;
    let Some(user) = directory.user(&facts.user).await?.filter(|user| !directory.suspended.has(&user.id)) else {
        return Ok(());
    };
    let mut tags = BTreeMap::new();
    for (path, wanted) in paths.into_iter().filter_map(|path| Some((path, Document::at(path)?))) {
        let found = match &wanted {
            Document::Profile(owner) if *owner == user.id => {
                let groups = directory.groups_of(&user.id).await?;
                facts.topics.extend(groups.iter().map(|(id, _)| id.to_string()));
                Found::Document(directory.profile_document(&user, &groups).await?)
            }
            _ => documents::find(&directory, &service.addresses, &user, &wanted).await?,
        };
        if let Document::Group(group) = &wanted {
            facts.topics.insert(group.to_string());
        }
        if let Found::Document(document) = found {
            tags.insert(path.clone(), document.tag.clone());
        }
    }
    facts.topics.insert(SERVICE_TOPIC.into());
    facts.documents = Some(tags);
    Ok(())
}

/// Each document's path and tag, in JSON.
pub fn state(facts: &Facts, subscription: &Subscription) -> Option<String> {
    let tags = facts.documents.as_ref().filter(|_| !subscription.resources.is_empty())?;
    let named = subscription.resources.iter().filter_map(|path| Some((xcap::selector(path), tags.get(path)?)));
    serde_json::to_string(&Vec::from_iter(named)).ok()
}

/// What has changed since the subscriber was last told.
pub fn body(root: &str, subscription: &Subscription, state: &str) -> String {
    let tags = |state: &str| serde_json::from_str::<Vec<(String, String)>>(state).unwrap_or_default();
    let root = if root.is_empty() { documents::ROOT } else { root };
    xcap::diff(root, &tags(subscription.told.as_deref().unwrap_or_default()), &tags(state))
}
