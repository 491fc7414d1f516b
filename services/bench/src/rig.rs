//! A local stack, and an endpoint that plays the SIP core and every client.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::Value;
use tocsin_mcptt::feature;
use tocsin_sip::{Config, Endpoint, Hop, Incoming, Part, Request, Response};
use tokio::sync::mpsc::Receiver;

use crate::stack::Stack;

const PARTICIPATING: &str = "sip:participating@example.org";

pub struct Rig {
    pub core: Core,
    pub stack: Stack,
}

#[derive(Clone)]
pub struct Core {
    pub endpoint: Endpoint,
    pub edge: Hop,
}

impl Rig {
    /// Requests to clients come out of the receiver.
    pub async fn start(
        data: Option<PathBuf>,
        roles: &[&'static str],
        directory: &Value,
    ) -> Result<(Self, Receiver<Incoming>)> {
        let (endpoint, requests) = Endpoint::bind(Config::new(([127, 0, 0, 1], 0).into()))?;
        let stack =
            Stack::start(data, roles, directory, &format!("sip:{};transport=tcp", endpoint.local_address())).await?;
        let core = Core { endpoint, edge: Hop::direct(&format!("sip:{};transport=tcp", stack.edge))? };
        Ok((Self { core, stack }, requests))
    }
}

/// A user's MCPTT ID, which is also their public identity.
pub fn user(number: usize) -> String {
    format!("sip:u{number}@example.org")
}

pub fn number(user: &str) -> Option<usize> {
    user.strip_prefix("sip:u")?.split('@').next()?.parse().ok()
}

/// The first text within an element of a body. Parsing it would take a share of the machine from the services.
pub fn value<'a>(body: &'a [u8], name: &str) -> Option<&'a str> {
    let rest = std::str::from_utf8(&body[memchr::memmem::find(body, name.as_bytes())?..]).ok()?;
    rest.split('<').find_map(|piece| Some(piece.split_once('>')?.1).filter(|text| !text.is_empty()))
}

impl Core {
    /// A request from a user's client, as a core passes it on.
    pub fn request(method: &str, sender: usize, parts: &[Part]) -> Request {
        let sender = user(sender);
        Request::new(method, PARTICIPATING, &sender, PARTICIPATING)
            .with_header("P-Asserted-Identity", format!("<{sender}>"))
            .with_header("Accept-Contact", feature::ACCEPT_MCPTT)
            .with_header("Accept-Contact", feature::ACCEPT_ICSI)
            .with_parts(parts)
    }

    pub async fn message(&self, sender: usize, parts: &[Part]) -> Result<Response> {
        let response = self.endpoint.request(Self::request("MESSAGE", sender, parts), &self.edge).await?;
        ensure!(response.is_success(), "{} {}", response.status, response.reason);
        Ok(response)
    }
}
