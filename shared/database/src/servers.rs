//! The servers that a database URL lists, and connecting to the one that takes writes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, PgConnection};
use tocsin_runtime::Settings;
use tokio::time::timeout;

/// How long one of several servers may hold up the next.
const EACH_WITHIN: Duration = Duration::from_secs(2);
const DEFAULT_PORT: &str = "5432";

/// Not `Debug`, because the URLs hold the password.
pub(crate) struct Servers {
    /// One for each server.
    urls: Vec<String>,
    /// The one that last took writes, which is tried first.
    primary: AtomicUsize,
}

pub(crate) struct Connected {
    pub connection: PgConnection,
    /// Set only if no server takes writes. Alerts can still be read then.
    pub is_read_only: bool,
}

impl Servers {
    pub fn new(settings: &Settings) -> Result<Self> {
        let url = settings.database_url.as_deref().context("TOCSIN_DATABASE_URL is not set")?;
        // The parser's own message may quote the password.
        let urls = one_for_each_host(url).filter(|urls| urls.iter().all(|url| options(url).is_ok()));
        let urls = urls.context("TOCSIN_DATABASE_URL is not a URL such as postgres://USER:PASSWORD@HOST/DATABASE")?;
        Ok(Self { urls, primary: AtomicUsize::new(0) })
    }

    /// `HOST:PORT` of each, for a message.
    pub fn names(&self) -> String {
        let servers = self.urls.iter().filter_map(|url| options(url).ok());
        servers.map(|it| format!("{}:{}", it.get_host(), it.get_port())).collect::<Vec<_>>().join(", ")
    }

    pub async fn connect(&self, within: Duration) -> sqlx::Result<Connected> {
        let (first, count) = (self.primary.load(Ordering::Relaxed), self.urls.len());
        let within = if count > 1 { within.min(EACH_WITHIN) } else { within };
        let mut best = Err(sqlx::Error::PoolClosed);
        for index in (first..count).chain(0..first) {
            let outcome = timeout(within, connect_to(&self.urls[index])).await;
            match outcome.unwrap_or_else(|elapsed| Err(sqlx::Error::Io(elapsed.into()))) {
                Ok(connected) if !connected.is_read_only => {
                    self.primary.store(index, Ordering::Relaxed);
                    return Ok(connected);
                }
                outcome if best.is_err() => best = outcome,
                _ => {}
            }
        }
        best
    }
}

/// Options keep the certificates that they have once read. So each connection gets new ones, and with them any
/// files that have been renewed.
fn options(url: &str) -> sqlx::Result<PgConnectOptions> {
    Ok(url.parse::<PgConnectOptions>()?.application_name("tocsin").disable_statement_logging())
}

async fn connect_to(url: &str) -> sqlx::Result<Connected> {
    let mut connection = options(url)?.connect().await?;
    // A 200 means stored, whatever the server's default. A stronger default, such as `remote_apply`, stays.
    let query = "SELECT current_setting('transaction_read_only')::boolean, (
                     SELECT set_config('synchronous_commit', 'on', false)
                     WHERE current_setting('synchronous_commit') IN ('off', 'local'))";
    let is_read_only = sqlx::query_scalar(query).fetch_one(&mut connection).await?;
    Ok(Connected { connection, is_read_only })
}

/// Takes libpq's two ways to list servers: `@a:5432,b:5433/` and `?host=a,b&port=5432,5433`.
///
/// `target_session_attrs` is dropped, since the server that takes writes is always the one that is wanted.
fn one_for_each_host(url: &str) -> Option<Vec<String>> {
    let (scheme, rest) = url.split_once("://").filter(|(scheme, _)| scheme.starts_with("postgres"))?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (user, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    let mut parameters: Vec<&str> =
        query.split('&').filter(|it| !it.is_empty() && !it.starts_with("target_session_attrs=")).collect();
    let mut take_list = |name: &str| -> Vec<&str> {
        let list = parameters.extract_if(.., |it| it.starts_with(name) && it.contains(',')).last();
        list.into_iter().flat_map(|list| list[name.len()..].split(',')).collect()
    };
    let (named, ports) = (take_list("host="), take_list("port="));
    let hosts: Vec<&str> = hosts.split(',').collect();
    let count = hosts.len().max(named.len());
    let url_of = |index: usize| {
        let host = named.get(index).map(|host| format!("host={host}"));
        let port = ports.get(index).map(|port| format!("port={}", if port.is_empty() { DEFAULT_PORT } else { port }));
        let query = parameters.iter().map(|it| it.to_string()).chain(host).chain(port).collect::<Vec<_>>().join("&");
        // A URL with a user needs a host, even if a parameter replaces it.
        let host = hosts.get(index).copied().filter(|host| !host.is_empty() || named.is_empty()).unwrap_or("localhost");
        format!("{scheme}://{user}{host}{path}?{query}")
    };
    (ports.is_empty() || ports.len() == count).then(|| (0..count).map(url_of).collect())
}

#[test]
fn a_url_may_list_several_servers() {
    let servers = |url: &str| {
        let describe = |url: String| {
            let it = options(&url).unwrap();
            format!("{}@{}:{}/{}", it.get_username(), it.get_host(), it.get_port(), it.get_database().unwrap())
        };
        Some(one_for_each_host(url)?.into_iter().map(describe).collect::<Vec<_>>().join(" "))
    };
    for (url, expected) in [
        ("postgres://u:p,@ss@a:1/d", Some("u@a:1/d")),
        ("postgresql://u:p@a:1,b:2/d?target_session_attrs=read-write&sslmode=require", Some("u@a:1/d u@b:2/d")),
        ("postgres://u@[::1]:1,[::2]:2/d", Some("u@[::1]:1/d u@[::2]:2/d")),
        ("postgres://u@/d?host=a,b&port=1,", Some("u@a:1/d u@b:5432/d")),
        ("postgres:///d?user=u&host=a,b&port=7", Some("u@a:7/d u@b:7/d")),
        ("postgres://u@a/d?host=a,b&port=1,2,3", None),
        ("mysql://u@a/d", None),
    ] {
        assert_eq!(servers(url).as_deref(), expected, "{url}");
    }
}
