use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use tocsin_mcptt::{ClientId, McpttId, Permission, PublicIdentity, Uri};
use tocsin_sip::Transport;

use crate::{Documents, Keys};

/// Who a client is, and where its server is.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The user's MCPTT ID.
    pub user: McpttId,
    /// The public user identity. By default, the same URI.
    pub identity: PublicIdentity,
    /// The MCPTT client ID. By default, a new one.
    pub client_id: ClientId,
    /// The participating function. By default, `sip:participating@` and the user's domain.
    pub participating: PublicIdentity,
    /// The edge or the SIP core. A request from any other host is refused, unless it is for the random Contact that the client has registered.
    pub server: SocketAddr,
    /// The transport for both directions. By default, each request's size decides.
    pub transport: Option<Transport>,
    /// The local address. By default, any free port.
    pub listen: Option<SocketAddr>,
    /// The user's permissions, if the client knows them. It then sends nothing that they do not cover.
    pub permissions: Option<BTreeSet<Permission>>,
    /// Whether to join the calls that the user is invited to, as by default. Otherwise the client says that it is busy.
    pub answers_calls: bool,
    /// Whether its own calls offer AMR-WB octet-aligned, as by default, or bandwidth-efficient.
    pub octet_aligned: bool,
    /// For a SIP core's challenges. The user name is that of the public user identity.
    pub password: Option<Secret>,
    /// For service authorisation, unless the directory binds the user.
    pub access_token: Option<Secret>,
    /// Whether a private call that is to be answered by hand waits for [`Client::answer`](crate::Client::answer). By default it is
    /// answered at once.
    pub rings: bool,
    /// What [`Config::power_on`] has fetched. The client keeps them current, and goes by the profile's permissions.
    pub documents: Option<Arc<Documents>>,
    /// The user's keys from a KMS. With them, the client uploads a key that protects its XML and its floor control, and can
    /// have private calls that are protected end to end.
    pub keys: Option<Arc<Keys>>,
    /// The identity that it uploads to. By default, that of the service's document, or else the participating function.
    pub security_identity: Option<String>,
    /// Whether that key protects floor control, unless a group's document says otherwise. By default it does.
    pub protects_floor_control: bool,
}

/// A text that `Debug` does not show.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("Secret")
    }
}

impl Config {
    /// The defaults for a user.
    pub fn new(user: McpttId, server: SocketAddr) -> Self {
        let identity = PublicIdentity::from(Uri::from(&user));
        Self {
            participating: format!("sip:participating@{}", user.domain()).parse().unwrap_or_else(|_| identity.clone()),
            client_id: uuid::Uuid::new_v4().urn().to_string().as_str().into(),
            user,
            identity,
            server,
            transport: None,
            listen: None,
            permissions: None,
            answers_calls: true,
            octet_aligned: true,
            password: None,
            access_token: None,
            rings: false,
            documents: None,
            keys: None,
            security_identity: None,
            protects_floor_control: true,
        }
    }
}
