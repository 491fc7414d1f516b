//! The value of From, To, Contact, Route and their like.

/// A URI with the header parameters that follow it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    /// The URI as it was written, without angle brackets.
    pub uri: String,
    parameters: Vec<(String, String)>,
}

impl Address {
    /// Reads a comma-separated list. A field that cannot be read gives nothing.
    pub fn parse_list(value: &str) -> Vec<Self> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let addresses = sipx_sip::Address::parse_list(value.as_bytes(), "address").unwrap_or_default();
        let convert = |address: sipx_sip::Address| Self {
            uri: text(&address.uri.to_bytes()),
            parameters: (address.params.iter())
                .map(|parameter| (text(&parameter.name), text(parameter.value.as_deref().unwrap_or_default())))
                .collect(),
        };
        addresses.into_iter().map(convert).collect()
    }

    /// The address as a value of Route.
    pub fn to_route(&self) -> String {
        let parameter = |(name, value): &(String, String)| {
            if value.is_empty() { format!(";{name}") } else { format!(";{name}={value}") }
        };
        format!("<{}>{}", self.uri, self.parameters.iter().map(parameter).collect::<String>())
    }

    /// The value of a header parameter; empty if it has none.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }
}
