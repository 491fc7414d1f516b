//! A client's configuration documents (TS 24.484, 24.481), and who may have which.

pub mod changes;
pub mod http;

use std::sync::Arc;

use anyhow::{Result, ensure};
use tocsin_directory::{Profile, Served, ServerAddresses, View};
use tocsin_mcptt::xcap::Document;
use tocsin_runtime::Settings;

/// TS 33.180 B.4.2.2.
pub const CONFIGURATION_SCOPE: &str = "3gpp:mc:ptt_config_management_service";
pub const GROUP_SCOPE: &str = "3gpp:mc:ptt_group_management_service";
pub const ROOT: &str = "/xcap/";

pub fn addresses(settings: &Settings) -> Result<ServerAddresses> {
    let url = |name: &str, given: &Option<String>| {
        let url = given.as_deref().map(str::trim);
        let is_absolute = url.is_none_or(|url| url.starts_with("https://") || url.starts_with("http://"));
        ensure!(is_absolute, "{name} must begin with https:// or http://");
        Ok(url.map(String::from))
    };
    let mut addresses = ServerAddresses::default();
    addresses.root = url("TOCSIN_XCAP_ROOT", &settings.xcap_root)?
        .map_or_else(String::new, |it| format!("{}/", it.trim_end_matches('/')));
    addresses.authorization = url("TOCSIN_IDMS_AUTHORIZATION_ENDPOINT", &settings.idms_authorization_endpoint)?;
    addresses.token = url("TOCSIN_IDMS_TOKEN_ENDPOINT", &settings.idms_token_endpoint)?;
    addresses.kms = url("TOCSIN_KMS_URL", &settings.kms_url)?;
    addresses.sip.clone_from(&settings.xcap_sip_server);
    Ok(addresses)
}

pub enum Found {
    Document(Arc<Served>),
    AnothersDocument,
    Nothing,
}

/// A user gets only their own profile, and the documents of their own groups.
pub async fn find(directory: &View, addresses: &ServerAddresses, user: &Profile, wanted: &Document) -> Result<Found> {
    Ok(match wanted {
        Document::InitialConfiguration => Found::Document(directory.initial_configuration(addresses)?),
        Document::DeviceConfiguration => Found::Document(directory.device_configuration()),
        Document::Service => Found::Document(directory.service_document().await?),
        Document::Profile(owner) if *owner != user.id => Found::AnothersDocument,
        Document::Profile(_) => {
            Found::Document(directory.profile_document(user, &directory.groups_of(&user.id).await?).await?)
        }
        Document::Group(id) => match directory.group(id).await? {
            Some(group) if group.members.contains(&user.id) => Found::Document(directory.group_document(&group)),
            Some(_) => Found::AnothersDocument,
            None => Found::Nothing,
        },
        _ => Found::Nothing,
    })
}
