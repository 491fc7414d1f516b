//! Which peers are believed, and about whom.

use anyhow::{Context, Result, ensure};
use tocsin_mcptt::PublicIdentity;
use tocsin_runtime::Settings;
use tocsin_runtime::settings::{key_pair, networks, socket_address};
use tocsin_sip::{Config, Request, Responder};

use crate::convert;

/// The certificate names that make a peer trusted, each for any identity or for those of one domain.
pub struct Certified(Vec<(String, Option<String>)>);

impl Certified {
    /// Reads the settings, and sets up an endpoint's trust and its TLS.
    pub fn configure(settings: &Settings, config: &mut Config) -> Result<Self> {
        let trusted = networks("TOCSIN_SIP_TRUSTED", &settings.sip_trusted)?;
        config.trusts = Box::new(move |address| trusted.iter().any(|network| network.contains(&address)));
        config.tls_listen =
            settings.sip_tls_listen.as_deref().map(|text| socket_address("TOCSIN_SIP_TLS_LISTEN", text)).transpose()?;
        config.tls.identity = key_pair("TOCSIN_SIP_TLS", &settings.sip_tls_cert, &settings.sip_tls_key)?;
        config.tls.authorities.clone_from(&settings.sip_tls_ca);
        ensure!(
            config.tls_listen.is_none() || config.tls.identity.is_some(),
            "TOCSIN_SIP_TLS_LISTEN needs TOCSIN_SIP_TLS_CERT"
        );
        if config.tls.identity.is_some() || config.tls.authorities.is_some() {
            config.tls.check().context("TLS for SIP cannot be set up")?;
        }

        let list = settings.sip_tls_trusted.as_deref().unwrap_or_default().to_ascii_lowercase();
        let entry = |text: &str| {
            text.split_once('=')
                .map_or((text.into(), None), |(name, domain)| (name.trim().into(), Some(domain.trim().into())))
        };
        let names: Vec<(String, Option<String>)> =
            list.split(',').map(str::trim).filter(|text| !text.is_empty()).map(entry).collect();
        // Anyone can get a certificate from a public authority, if not for this name.
        ensure!(names.is_empty() || config.tls.authorities.is_some(), "TOCSIN_SIP_TLS_TRUSTED needs TOCSIN_SIP_TLS_CA");
        config.trusted_names = names.iter().map(|(name, _)| name.clone()).collect();
        Ok(Self(names))
    }

    /// Whether a request's sender has a certificate that is good for some domains only, and claims another.
    pub fn oversteps(&self, request: &Request, responder: &Responder) -> bool {
        let field = if request.method == "REGISTER" { "To" } else { "P-Asserted-Identity" };
        self.limit(responder)
            .is_some_and(|may_assert| !convert::identities(&request.headers, field).iter().all(may_assert))
    }

    /// Which identities a peer may assert, if its certificate limits that.
    pub fn limit(&self, responder: &Responder) -> Option<impl Fn(&PublicIdentity) -> bool> {
        let listed = self.0.iter().filter(|(name, _)| responder.certified().contains(name));
        let domains: Vec<&String> = listed.map(|(_, domain)| domain.as_ref()).collect::<Option<_>>()?;
        (!domains.is_empty())
            .then_some(move |identity: &PublicIdentity| domains.iter().any(|it| *it == identity.domain()))
    }
}
