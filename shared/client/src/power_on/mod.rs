//! From an address and a login to a configured client (TS 24.484 4.2).

mod form;
mod login;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::{ETAG, IF_NONE_MATCH};
use reqwest::{Response, StatusCode, Url, redirect};
use tocsin_mcptt::xcap::Document;
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{GroupId, McpttId, Permission};

use self::login::Endpoints;
pub use self::login::Login;
use crate::{Config, Error, Secret};

const ANSWER_WITHIN: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 32 << 20;
/// The document of a very large group has as many.
const MAX_ELEMENTS: usize = 500_000;

/// A user's configuration documents.
#[derive(Debug)]
pub struct Documents {
    http: reqwest::Client,
    root: String,
    user: McpttId,
    /// For a new token, once the first has expired.
    login: (Login, Endpoints),
    token: Mutex<Secret>,
    /// Each with its entity tag, by path.
    held: Mutex<BTreeMap<String, (String, Arc<Element>)>>,
}

impl Config {
    /// Starts as a handset does: fetches the initial configuration from an XCAP root, logs in, and fetches the user's
    /// documents. `server` is where SIP goes unless the initial configuration says.
    pub async fn power_on(root: &str, login: Login, server: SocketAddr) -> Result<Self, Error> {
        let builder = || {
            reqwest::Client::builder()
                .cookie_store(true)
                .redirect(redirect::Policy::none())
                .no_proxy()
                .timeout(ANSWER_WITHIN)
        };
        // A machine without any authorities can still use plain HTTP.
        let http = builder().build().or_else(|_| builder().tls_certs_only([]).build());
        let (http, root) =
            (http.map_err(|error| Error::Configuration(cause(error)))?, format!("{}/", root.trim_end_matches('/')));
        let fetching = async {
            read(http.get(format!("{root}{}", Document::InitialConfiguration.path())).send().await.map_err(cause)?)
                .await
        };
        let initial = fetching.await.map_err(Error::Configuration)?;
        let text = |name| initial.descendants(name).first().map(|it| it.text.as_str()).filter(|it| !it.is_empty());
        let url = |name| {
            let url = text(name).and_then(|url| Url::parse(url).ok());
            url.ok_or_else(|| {
                Error::Configuration(format!(
                    "the initial configuration has no <{name}>; its server needs to be told of one"
                ))
            })
        };
        let endpoints = Endpoints { authorization: url("idms-auth-endpoint")?, token: url("idms-token-endpoint")? };
        let token = login.perform(&http, &endpoints).await.map_err(Error::Login)?;
        let user = login::user_in(&token).ok_or_else(|| Error::Login("the token has no mcptt_id".into()))?;

        let mut config = Config::new(user.clone(), server);
        if let Some(named) = text("sip-server") {
            let found = tokio::net::lookup_host(named).await.ok().and_then(|mut addresses| addresses.next());
            config.server =
                found.ok_or_else(|| Error::Configuration(format!("its SIP server {named:?} is not known")))?;
        }
        config.participating = text("Server-URI").and_then(|uri| uri.parse().ok()).unwrap_or(config.participating);
        config.access_token = Some(token.clone());
        let documents =
            Documents { http, root, user, login: (login, endpoints), token: token.into(), held: Mutex::default() };
        documents.refresh().await?;
        let identity =
            documents.remark(&Document::Profile(config.user.clone()), "public_identity").and_then(|it| it.parse().ok());
        (config.identity, config.documents) = (identity.unwrap_or(config.identity), Some(Arc::new(documents)));
        Ok(config)
    }
}

impl Documents {
    /// A document as it was last fetched.
    pub fn get(&self, document: &Document) -> Option<Arc<Element>> {
        self.held.lock().get(&document.path()).map(|(_, content)| content.clone())
    }

    /// A text of the directory for which the standard has no element.
    pub(crate) fn remark(&self, document: &Document, key: &str) -> Option<String> {
        let document = self.get(document)?;
        let mut named = document.descendants("also").into_iter().filter(|it| it.attribute("key") == Some(key));
        named.find_map(|it| serde_json::from_str(&it.text).ok())
    }

    fn profile(&self) -> Option<Arc<Element>> {
        self.get(&Document::Profile(self.user.clone()))
    }

    /// The groups in the user's profile.
    pub fn groups(&self) -> Vec<GroupId> {
        let Some(profile) = self.profile() else { return Vec::new() };
        let entries = profile.descendants("MCPTTGroupInfo").into_iter().flat_map(|list| list.descendants("uri-entry"));
        entries.filter_map(|entry| entry.text.parse().ok()).collect()
    }

    /// What the profile allows.
    pub fn permissions(&self) -> BTreeSet<Permission> {
        let Some(profile) = self.profile() else { return BTreeSet::new() };
        let is_granted = |permission: &Permission| {
            profile.descendants(&format!("allow-{permission}")).iter().any(|it| it.text == "true")
        };
        Permission::ALL.iter().copied().filter(is_granted).collect()
    }

    pub(crate) fn paths(&self) -> Vec<String> {
        self.held.lock().keys().cloned().collect()
    }

    /// Fetches whatever has changed, and gives its paths.
    pub(crate) async fn refresh(&self) -> Result<Vec<String>, Error> {
        let (own, mut changed) =
            ([Document::DeviceConfiguration, Document::Profile(self.user.clone()), Document::Service], Vec::new());
        for document in &own {
            changed.extend(self.fetch(document.path()).await?);
        }
        let groups = Vec::from_iter(self.groups().into_iter().map(|group| Document::Group(group).path()));
        for path in &groups {
            changed.extend(self.fetch(path.clone()).await?);
        }
        self.held.lock().retain(|path, _| groups.contains(path) || own.iter().any(|it| it.path() == *path));
        Ok(changed)
    }

    /// Gives the path back if the document is new.
    async fn fetch(&self, path: String) -> Result<Option<String>, Error> {
        let failed = |cause: String| Error::Configuration(format!("{path}: {cause}"));
        let get = || {
            let request = self.http.get(format!("{}{path}", self.root)).bearer_auth(self.token.lock().expose());
            self.held
                .lock()
                .get(&path)
                .into_iter()
                .fold(request, |request, (tag, _)| request.header(IF_NONE_MATCH, tag))
                .send()
        };
        let mut response = get().await.map_err(cause).map_err(failed)?;
        if response.status() == StatusCode::UNAUTHORIZED {
            let token = self.login.0.perform(&self.http, &self.login.1).await.map_err(Error::Login)?;
            *self.token.lock() = token;
            response = get().await.map_err(cause).map_err(failed)?;
        }
        if response.status() == StatusCode::NOT_MODIFIED {
            return Ok(None);
        }
        let tag = response.headers().get(ETAG).and_then(|tag| tag.to_str().ok()).unwrap_or_default().to_owned();
        let content = read(response).await.map_err(failed)?;
        self.held.lock().insert(path.clone(), (tag, Arc::new(content)));
        Ok(Some(path))
    }
}

async fn read(response: Response) -> Result<Element, String> {
    let (status, text) = (response.status(), text_of(response).await?);
    if !status.is_success() {
        return Err(format!("the server answers {status}: {:.200}", text.trim().replace(char::is_control, " ")));
    }
    Element::parse_up_to(text.as_bytes(), MAX_ELEMENTS).map_err(|error| error.to_string())
}

async fn text_of(mut response: Response) -> Result<String, String> {
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(cause)? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > MAX_BYTES {
            return Err(format!("the answer is larger than {} MiB", MAX_BYTES >> 20));
        }
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Without the URL's query, which may hold a code.
fn cause(error: reqwest::Error) -> String {
    let host = error.url().map(|url| url.origin().ascii_serialization()).unwrap_or_default();
    let error = error.without_url();
    let deepest = std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source()).last();
    format!("{host}: {}", deepest.unwrap_or(&error))
}
