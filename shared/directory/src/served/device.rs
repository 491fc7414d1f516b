//! The UE initial configuration and the UE configuration (TS 24.484 7.2, 8.2). Every device gets the same.

use tocsin_mcptt::PublicIdentity;
use tocsin_mcptt::xcap::OWN_NAMESPACE;
use tocsin_mcptt::xml::Element;

use super::Namespace;
use crate::Service;

/// Where a device finds its servers.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ServerAddresses {
    /// The XCAP root.
    pub root: String,
    /// The identity server's authorisation endpoint.
    pub authorization: Option<String>,
    /// Its token endpoint.
    pub token: Option<String>,
    /// The KMS.
    pub kms: Option<String>,
    /// Where a client without an IMS of its own sends SIP.
    pub sip: Option<String>,
}

pub fn initial(service: &Service, participating: &PublicIdentity, addresses: &ServerAddresses) -> Element {
    const XML: Namespace = Namespace("urn:3gpp:mcptt:mcpttUEinitConfig:1.0");
    let root = addresses.root.as_str();
    let servers = [
        XML.leaf("idms-auth-endpoint", addresses.authorization.as_deref().unwrap_or_default()),
        XML.leaf("idms-token-endpoint", addresses.token.as_deref().unwrap_or_default()),
        XML.empty("http-proxy"),
        XML.leaf("gms", root),
        XML.leaf("cms", root),
        XML.leaf("kms", addresses.kms.as_deref().unwrap_or_default()),
        XML.parent("tls-tunnel-auth-method", [XML.leaf("mutual-authentication", false)]),
    ];
    let extensions = [
        Some(XML.parent(
            "MCPTT-Service-Details",
            [XML.leaf("IPv6-Required", false), XML.leaf("Server-URI", participating)],
        )),
        Namespace(OWN_NAMESPACE).maybe("sip-server", addresses.sip.as_ref()),
    ];
    // The floor participant's timers of TS 24.380 clause 11, in seconds.
    let timers = [("T100", 1), ("T101", 1), ("T103", 4), ("T104", 1), ("T132", 2)];
    let on_network = [
        XML.parent("Timers", timers.map(|(name, seconds)| XML.leaf(name, seconds))),
        XML.parent("App-Server-Info", servers),
        XML.leaf("GMS-URI", participating),
        XML.leaf("group-creation-XUI", participating),
        XML.leaf("GMS-XCAP-root-URI", root),
        XML.leaf("CMS-XCAP-root-URI", root),
        XML.leaf("integrity-protection-enabled", service.security_identity.is_some()),
        XML.leaf("confidentiality-protection-enabled", service.security_identity.is_some()),
        XML.parent("anyExt", extensions),
    ];
    XML.parent("mcptt-UE-initial-configuration", [XML.parent("on-network", on_network)])
        .with_attribute("domain", service.domain.as_deref().unwrap_or_default())
}

pub fn limits(service: &Service) -> Element {
    const XML: Namespace = Namespace("urn:3gpp:mcptt:mcpttUEConfig:1.0");
    const CALLS_AT_ONCE: u32 = 4;
    let group_calls = ["Max-Simul-Call-N4", "Max-Simul-Trans-N5"].map(|name| XML.leaf(name, CALLS_AT_ONCE));
    let common = [
        XML.parent("private-call", [XML.leaf("Max-Simul-Call-N10", CALLS_AT_ONCE)]),
        XML.parent("MCPTT-Group-Call", group_calls.into_iter().chain([XML.empty("Prioritized-MCPTT-Group")])),
    ];
    let on_network = ["IPv6Preferred", "Relay-Service"].map(|name| XML.leaf(name, false));
    XML.parent("mcptt-UE-configuration", [XML.parent("common", common), XML.parent("on-network", on_network)])
        .with_attribute("domain", service.domain.as_deref().unwrap_or_default())
}
