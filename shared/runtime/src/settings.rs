//! Settings. A flag wins over the environment, and the environment over the TOML file.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, Command, ValueEnum};
use ipnet::IpNet;
use tocsin_mcptt::protection::sealing::SealingKeys;
use tocsin_mcptt::{PublicIdentity, UriError};

/// The settings of every role. A role checks only those that it uses.
///
/// Not `Debug`, because some of them hold secrets.
#[derive(Args, Clone)]
#[command(next_help_heading = "Settings", about = None, long_about = None)]
#[non_exhaustive]
pub struct Settings {
    /// A TOML file of settings, with keys such as sip_listen
    #[arg(long, env = "TOCSIN_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// PostgreSQL, as postgres://USER:PASSWORD@HOST/DATABASE
    #[arg(long, env = "TOCSIN_DATABASE_URL", value_name = "URL", hide_env_values = true)]
    pub database_url: Option<String>,

    /// The most PostgreSQL connections of one process
    #[arg(long, env = "TOCSIN_DATABASE_CONNECTIONS", value_name = "N", default_value_t = 8,
          value_parser = clap::value_parser!(u32).range(2..))]
    pub database_connections: u32,

    /// NATS servers, separated by commas
    #[arg(
        long,
        env = "TOCSIN_NATS_URL",
        value_name = "URL",
        hide_env_values = true,
        default_value = "nats://127.0.0.1:4222"
    )]
    pub nats_url: String,

    /// A PEM file with the authorities of the NATS servers' certificates. It makes TLS required
    #[arg(long, env = "TOCSIN_NATS_CA", value_name = "FILE")]
    pub nats_ca: Option<PathBuf>,

    /// A PEM file with a client certificate for NATS
    #[arg(long, env = "TOCSIN_NATS_CERT", value_name = "FILE")]
    pub nats_cert: Option<PathBuf>,

    /// A PEM file with its key
    #[arg(long, env = "TOCSIN_NATS_KEY", value_name = "FILE")]
    pub nats_key: Option<PathBuf>,

    /// A NATS credentials file, with a user's JWT and seed
    #[arg(long, env = "TOCSIN_NATS_CREDENTIALS", value_name = "FILE")]
    pub nats_credentials: Option<PathBuf>,

    /// Where the probes, the metrics and /v1 are served [default: 0.0.0.0:8080]
    #[arg(long, env = "TOCSIN_HTTP_LISTEN", value_name = "HOST:PORT")]
    pub http_listen: Option<String>,

    /// Where the edge takes SIP, over UDP and TCP [default: 0.0.0.0:5060]
    #[arg(long, env = "TOCSIN_SIP_LISTEN", value_name = "HOST:PORT")]
    pub sip_listen: Option<String>,

    /// The edge's address as peers see it, if that is not the local one
    #[arg(long, env = "TOCSIN_SIP_ADVERTISE", value_name = "HOST:PORT")]
    pub sip_advertise: Option<String>,

    /// The next hop of every request sent, or several by preference, separated by commas. Without it, requests go to registered contacts
    #[arg(long, env = "TOCSIN_SIP_CORE", value_name = "URI")]
    pub sip_core: Option<String>,

    /// Networks whose P-Asserted-Identity counts, separated by commas. Anyone else gets 403
    #[arg(long, env = "TOCSIN_SIP_TRUSTED", value_name = "CIDRS", default_value = "127.0.0.0/8,::1/128")]
    pub sip_trusted: String,

    /// Where the edge takes SIP over TLS
    #[arg(long, env = "TOCSIN_SIP_TLS_LISTEN", value_name = "HOST:PORT")]
    pub sip_tls_listen: Option<String>,

    /// A PEM file with the edge's certificate chain, as a server and as a client
    #[arg(long, env = "TOCSIN_SIP_TLS_CERT", value_name = "FILE")]
    pub sip_tls_cert: Option<PathBuf>,

    /// A PEM file with its key
    #[arg(long, env = "TOCSIN_SIP_TLS_KEY", value_name = "FILE")]
    pub sip_tls_key: Option<PathBuf>,

    /// A PEM file with the authorities of peers' certificates [default: the system's, for servers only]
    #[arg(long, env = "TOCSIN_SIP_TLS_CA", value_name = "FILE")]
    pub sip_tls_ca: Option<PathBuf>,

    /// Certificate names that make a peer trusted, separated by commas. NAME=DOMAIN trusts it for that domain only
    #[arg(long, env = "TOCSIN_SIP_TLS_TRUSTED", value_name = "NAMES")]
    pub sip_tls_trusted: Option<String>,

    /// Name servers for next hops, separated by commas [default: the system's]
    #[arg(long, env = "TOCSIN_SIP_DNS", value_name = "IP:PORTS")]
    pub sip_dns: Option<String>,

    /// The identity server's keys: a JWKS file or URL. Without it, no access token is accepted
    #[arg(long, env = "TOCSIN_IDMS_JWKS", value_name = "FILE|URL")]
    pub idms_jwks: Option<String>,

    /// The issuer that its tokens name
    #[arg(long, env = "TOCSIN_IDMS_ISSUER", value_name = "URL")]
    pub idms_issuer: Option<String>,

    /// Whether a token that names no issuer is accepted. One that names another never is
    #[arg(long, env = "TOCSIN_IDMS_ISSUER_OPTIONAL", value_name = "true|false", default_value_t = false,
          action = clap::ArgAction::Set)]
    pub idms_issuer_optional: bool,

    /// The audience that its tokens must name [default: any]
    #[arg(long, env = "TOCSIN_IDMS_AUDIENCE", value_name = "NAME")]
    pub idms_audience: Option<String>,

    /// A PEM file with the authorities of its certificate [default: the system's]
    #[arg(long, env = "TOCSIN_IDMS_CA", value_name = "FILE")]
    pub idms_ca: Option<PathBuf>,

    /// Its authorization endpoint, which handsets are told of
    #[arg(long, env = "TOCSIN_IDMS_AUTHORIZATION_ENDPOINT", value_name = "URL")]
    pub idms_authorization_endpoint: Option<String>,

    /// Its token endpoint, likewise
    #[arg(long, env = "TOCSIN_IDMS_TOKEN_ENDPOINT", value_name = "URL")]
    pub idms_token_endpoint: Option<String>,

    /// The address of /xcap/ as handsets reach it [default: by each request's Host]
    #[arg(long, env = "TOCSIN_XCAP_ROOT", value_name = "URL")]
    pub xcap_root: Option<String>,

    /// Where `tocsin client --from` is told to send SIP. A handset knows that from its IMS
    #[arg(long, env = "TOCSIN_XCAP_SIP_SERVER", value_name = "HOST:PORT")]
    pub xcap_sip_server: Option<String>,

    /// Keys of 32 bytes that seal secrets in PostgreSQL and on NATS, separated by commas. The first seals, and any opens
    #[arg(long, env = "TOCSIN_SEALING_KEYS", value_name = "KEYS", hide_env_values = true)]
    pub sealing_keys: Option<String>,

    /// Files with a KMS's certificates and this server's key sets, separated by commas. With them, clients can upload keys
    #[arg(long, env = "TOCSIN_KMS_KEYS", value_name = "FILES")]
    pub kms_keys: Option<String>,

    /// The KMS that those are fetched from, such as https://kms.example.org
    #[arg(long, env = "TOCSIN_KMS_URL", value_name = "URL")]
    pub kms_url: Option<String>,

    /// This server's client ID at the identity server, from which it gets the token for the KMS
    #[arg(long, env = "TOCSIN_KMS_CLIENT_ID", value_name = "NAME")]
    pub kms_client_id: Option<String>,

    /// Its client secret
    #[arg(long, env = "TOCSIN_KMS_CLIENT_SECRET", value_name = "SECRET", hide_env_values = true)]
    pub kms_client_secret: Option<String>,

    /// A PEM file with the authorities of the KMS's certificate [default: the system's]
    #[arg(long, env = "TOCSIN_KMS_CA", value_name = "FILE")]
    pub kms_ca: Option<PathBuf>,

    /// How the keys that encrypt and sign XML follow from a client's or a partner's: ts33180 or none
    #[arg(long, env = "TOCSIN_XML_KEY_DERIVATION", value_name = "WAY", default_value = "ts33180")]
    pub xml_key_derivation: tocsin_mcptt::protection::Derivation,

    /// The largest SIP message. A larger one gets 513
    #[arg(long, env = "TOCSIN_SIP_MAX_MESSAGE", value_name = "BYTES", default_value_t = 256 * 1024,
          value_parser = clap::value_parser!(u32).range(4096..=768 * 1024))]
    pub sip_max_message: u32,

    /// How many requests of a kind one user may send at once, and then in each minute; 0 for any number
    #[arg(long, env = "TOCSIN_SENDER_LIMIT", value_name = "N", default_value_t = 1000)]
    pub sender_limit: u32,

    /// The participating function's public service identity [default: sip:participating@DOMAIN]
    #[arg(long, env = "TOCSIN_PARTICIPATING_PSI", value_name = "URI")]
    pub participating_psi: Option<PublicIdentity>,

    /// The controlling function's public service identity [default: sip:controlling@DOMAIN]
    #[arg(long, env = "TOCSIN_CONTROLLING_PSI", value_name = "URI")]
    pub controlling_psi: Option<PublicIdentity>,

    /// The interworking function's public service identity [default: sip:iwf@DOMAIN]
    #[arg(long, env = "TOCSIN_IWF_PSI", value_name = "URI")]
    pub iwf_psi: Option<PublicIdentity>,

    /// A bearer token with full rights under /v1
    #[arg(long, env = "TOCSIN_API_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    pub api_token: Option<String>,

    /// A bearer token for a radio gateway, with rights under /v1/iwf only
    #[arg(long, env = "TOCSIN_IWF_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    pub iwf_token: Option<String>,

    /// After how many days ended alerts and the audit trail are removed [default: never]
    #[arg(long, env = "TOCSIN_RETENTION_DAYS", value_name = "DAYS", value_parser = clap::value_parser!(u16).range(1..))]
    pub retention_days: Option<u16>,

    /// The console's client ID at the identity server. With it, people sign in there by OpenID Connect
    #[arg(long, env = "TOCSIN_CONSOLE_CLIENT_ID", value_name = "NAME")]
    pub console_client_id: Option<String>,

    /// The scopes that it asks for, separated by blanks
    #[arg(long, env = "TOCSIN_CONSOLE_SCOPE", value_name = "SCOPES", default_value = "openid")]
    pub console_scope: String,

    /// A PMTiles file with the streets for the console's map
    #[arg(long, env = "TOCSIN_MAP_FILE", value_name = "FILE")]
    pub map_file: Option<PathBuf>,

    /// Tiles for the console's map, such as https://tiles.example.org/{z}/{x}/{y}.png [default: outlines only]
    #[arg(long, env = "TOCSIN_MAP_TILES", value_name = "URL", hide_env_values = true)]
    pub map_tiles: Option<String>,

    /// The credit that their provider asks for
    #[arg(long, env = "TOCSIN_MAP_CREDIT", value_name = "TEXT")]
    pub map_credit: Option<String>,

    /// For how long a cancellation or a receipt is retried
    #[arg(long, env = "TOCSIN_CANCELLATION_RETRY_SECONDS", value_name = "SECONDS", default_value_t = 24 * 3600,
          value_parser = clap::value_parser!(u32).range(1..))]
    pub cancellation_retry_seconds: u32,

    /// How far beyond an area a member must go before an adhoc alert is withdrawn
    #[arg(long, env = "TOCSIN_LEAVE_MARGIN_METRES", value_name = "METRES", default_value_t = 50)]
    pub leave_margin_metres: u16,

    /// The age at which a position no longer brings its user into an alert or a call
    #[arg(long, env = "TOCSIN_POSITION_MAX_AGE_SECONDS", value_name = "SECONDS", default_value_t = 900,
          value_parser = clap::value_parser!(u32).range(1..))]
    pub position_max_age_seconds: u32,

    /// How often clients are told to report their position; 0 for never
    #[arg(long, env = "TOCSIN_LOCATION_REPORT_SECONDS", value_name = "SECONDS", default_value_t = 120)]
    pub location_report_seconds: u32,

    /// After how far a move clients are told to report their position; 0 for never
    #[arg(long, env = "TOCSIN_LOCATION_REPORT_METRES", value_name = "METRES", default_value_t = 100)]
    pub location_report_metres: u32,

    /// How often clients are told to report in an emergency; at most half of the ordinary period
    #[arg(long, env = "TOCSIN_LOCATION_EMERGENCY_SECONDS", value_name = "SECONDS", default_value_t = 10,
          value_parser = clap::value_parser!(u32).range(1..))]
    pub location_emergency_seconds: u32,

    /// The IP address that the media service and speech sockets bind and put in SDP
    #[arg(long, env = "TOCSIN_MEDIA_ADDRESS", value_name = "IP")]
    pub media_address: Option<String>,

    /// The IP address for SDP, if clients do not see the one that is bound. Or pairs BOUND=SEEN, separated by commas
    #[arg(long, env = "TOCSIN_MEDIA_ADVERTISE", value_name = "IP")]
    pub media_advertise: Option<String>,

    /// The media service's UDP ports. Each participant takes three
    #[arg(long, env = "TOCSIN_MEDIA_PORTS", value_name = "FIRST-LAST", default_value = "20000-29999")]
    pub media_ports: String,

    /// For how long a media replica that is told to stop may hand its calls over
    #[arg(long, env = "TOCSIN_MEDIA_DRAIN_SECONDS", value_name = "SECONDS", default_value_t = 20)]
    pub media_drain_seconds: u16,

    /// Networks in which a client behind NAT may be found, separated by commas, or none
    #[arg(long, env = "TOCSIN_MEDIA_NAT", value_name = "CIDRS", default_value = "0.0.0.0/0,::/0")]
    pub media_nat: String,

    /// Which calls the media service records [default: none]
    #[arg(long, env = "TOCSIN_RECORDING", value_name = "CALLS")]
    pub recording: Option<Recording>,

    /// The longest talk burst (T2)
    #[arg(long, env = "TOCSIN_TALK_SECONDS", value_name = "SECONDS", default_value_t = 30,
          value_parser = clap::value_parser!(u16).range(1..))]
    pub talk_seconds: u16,

    /// For how long a process that is told to stop goes on serving, unready, so that load balancers can notice
    #[arg(long, env = "TOCSIN_SHUTDOWN_DELAY_SECONDS", value_name = "SECONDS", default_value_t = 0)]
    pub shutdown_delay_seconds: u16,

    /// What is logged: a level, or directives such as info,tocsin_edge=debug [default: info]
    #[arg(long, env = "TOCSIN_LOG", value_name = "FILTER")]
    pub log: Option<String>,

    /// How it is logged, to standard error [default: text on a terminal, else json]
    #[arg(long, env = "TOCSIN_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
}

/// The form of log lines.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum LogFormat {
    /// One JSON object a line
    Json,
    /// For people
    Text,
}

/// The public service identities of this system.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServiceIdentities {
    /// The participating function.
    pub participating: PublicIdentity,
    /// The controlling function.
    pub controlling: PublicIdentity,
    /// The interworking function, in both of its roles.
    pub iwf: PublicIdentity,
}

impl Settings {
    /// Makes the sealing keys this process's. It has to come before any secret is read or written.
    pub fn install_sealing_keys(&self) -> Result<()> {
        let keys: Option<SealingKeys> = self
            .sealing_keys
            .as_deref()
            .map(str::parse)
            .transpose()
            .map_err(|cause| anyhow!("TOCSIN_SEALING_KEYS: {cause}"))?;
        keys.into_iter().for_each(SealingKeys::install);
        Ok(())
    }

    /// The public service identities, given the directory's domain.
    pub fn identities(&self, domain: &str) -> Result<ServiceIdentities, UriError> {
        let or_default = |set: &Option<PublicIdentity>, name: &str| match set {
            Some(identity) => Ok(identity.clone()),
            None => format!("sip:{name}@{domain}").parse(),
        };
        Ok(ServiceIdentities {
            participating: or_default(&self.participating_psi, "participating")?,
            controlling: or_default(&self.controlling_psi, "controlling")?,
            iwf: or_default(&self.iwf_psi, "iwf")?,
        })
    }
}

/// Reads a `host:port` setting.
pub fn socket_address(variable: &str, value: &str) -> Result<SocketAddr> {
    let found = value.trim().to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    found.ok_or_else(|| anyhow!("{variable}: {value:?} is not an address such as 0.0.0.0:5060 or [::]:5060"))
}

/// A certificate and its key, which are set together or not at all.
pub fn key_pair(
    prefix: &str,
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<(PathBuf, PathBuf)>> {
    anyhow::ensure!(certificate.is_some() == key.is_some(), "{prefix}_CERT and {prefix}_KEY need each other");
    Ok(certificate.clone().zip(key.clone()))
}

/// Makes a variable that is set but empty count as unset, as templates leave them.
pub fn ignoring_empty_variables(command: Command) -> Command {
    let is_empty = |name| std::env::var_os(name).is_some_and(|value| value.is_empty());
    command
        .mut_args(|arg| if arg.get_env().map(ToOwned::to_owned).is_some_and(is_empty) { arg.env(None) } else { arg })
        .mut_subcommands(ignoring_empty_variables)
}

/// Makes the values of a TOML file the defaults of a command and its subcommands.
pub fn with_file(command: Command, path: &Path) -> Result<Command> {
    let values = read_file(path).with_context(|| format!("cannot use {}", path.display()))?;
    Ok(with_defaults(command, &values))
}

fn with_defaults(command: Command, values: &[(String, String)]) -> Command {
    command
        .mut_args(|arg| match values.iter().find(|(key, _)| arg.get_id() == key) {
            Some((_, value)) => arg.default_value(value).hide_default_value(true),
            None => arg,
        })
        .mut_subcommands(|subcommand| with_defaults(subcommand, values))
}

fn read_file(path: &Path) -> Result<Vec<(String, String)>> {
    let bytes = std::fs::read(path)?;
    let text = tocsin_mcptt::xml::decode(&bytes, None).context("save it as UTF-8")?;
    // The parser's own message quotes the line, which may hold a password.
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let line = error.span().map_or(1, |span| 1 + text[..span.start].matches('\n').count());
        anyhow!("line {line}: {}", error.message())
    })?;
    let known = Settings::augment_args(Command::new("settings"));
    let mut values = Vec::new();
    for (written, value) in table {
        let key = written.to_ascii_lowercase().replace('-', "_").trim_start_matches("tocsin_").to_owned();
        if key == "config" || !known.get_arguments().any(|arg| arg.get_id() == &key) {
            bail!("{written:?} is not a setting; `tocsin serve --help` lists them");
        }
        values.push((key, as_text(&value).ok_or_else(|| anyhow!("{written:?} must be a text, a number or a list"))?));
    }
    values.retain(|(_, value)| !value.is_empty());
    Ok(values)
}

fn as_text(value: &toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text.trim().to_owned()),
        toml::Value::Integer(number) => Some(number.to_string()),
        toml::Value::Array(items) => Some(items.iter().map(as_text).collect::<Option<Vec<_>>>()?.join(",")),
        _ => None,
    }
}

/// Reads a list of networks or addresses, or the word `none`. An error names the variable.
pub fn networks(variable: &str, list: &str) -> Result<Vec<IpNet>> {
    let network = |text: &str| {
        let network = text.parse().or_else(|_| text.parse::<std::net::IpAddr>().map(IpNet::from));
        network.map_err(|_| anyhow::anyhow!("{variable}: {text:?} is not a network such as 192.0.2.0/24"))
    };
    list.split([',', ' ']).filter(|text| !text.is_empty() && list.trim() != "none").map(network).collect()
}

/// Which calls are recorded.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Recording {
    /// No call
    #[default]
    None,
    /// Emergency and imminent peril calls
    Urgent,
    /// Every call
    All,
}
