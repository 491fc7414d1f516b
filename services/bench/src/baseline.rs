//! Kamailio, sending the notifications that Tocsin would. It authorises nobody, stores nothing and sends no receipt.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use anyhow::{Context, Result};
use tocsin_bus::Template;
use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use tocsin_sip::{Part, multipart};

use crate::cast::{self, Cast};
use tocsin_local::{Server, free_port};

/// Stand in a text for the script's variables.
const GROUP: &str = "_group_";
const MEMBER: &str = "_member_";

/// A text as an expression of the script.
fn quoted(text: &str) -> String {
    let escaped = text.replace('\\', r"\\").replace('"', r#"\""#).replace("\r\n", r"\r\n");
    format!("\"{escaped}\"").replace(GROUP, "\" + $var(group) + \"").replace(MEMBER, "\" + $var(member) + \"")
}

/// The statements that prepare a group's notifications.
fn preparation(cast: &Cast, stands: bool) -> Result<String> {
    let (group, originator) = (cast.group(GROUP).parse::<GroupId>()?, cast.user(GROUP, 0).parse::<McpttId>()?);
    let info = Info::new().calling_group_id(group).calling_user_id(originator).alert_ind(stands);
    let info = info.request_uri(&cast.user(GROUP, MEMBER).parse::<McpttId>()?);
    let mut parts = vec![tocsin_bus::Part::from(&info)];
    parts.extend(stands.then_some((&Location::emergency_report(cast::location(0)?)).into()));
    let Template { from, headers, parts, .. } =
        Template::new(&format!("sip:controlling@{}", cast.domain).parse()?, parts);
    let parts: Vec<Part> = parts.into_iter().map(|part| Part::new(part.content_type, part.content)).collect();
    let (content_type, body) = multipart::pack(&parts).context("there is no body")?;
    let headers = headers.into_iter().chain([("Content-Type".into(), content_type)]);
    let headers: String = headers.map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let (head, tail) = std::str::from_utf8(&body)?.split_once(MEMBER).context("the body names no member")?;
    let [from, headers, head, tail] = [from.as_str(), &headers, head, tail].map(quoted);
    Ok(format!("$uac_req(furi) = {from}; $uac_req(hdrs) = {headers}; $var(head) = {head}; $var(tail) = {tail};"))
}

/// `core` is a URI. Gives the server and where it listens.
pub fn start(folder: &Path, cast: &Cast, core: &str) -> Result<(Server, SocketAddr)> {
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()?));
    let sizes =
        cast.sizes.iter().enumerate().map(|(group, size)| format!("case {group}: $var(member) = {size}; break;"));
    let script = [
        ("@ADDRESS@", address.to_string()),
        ("@WORKERS@", std::thread::available_parallelism()?.to_string()),
        ("@CORE@", quoted(core)),
        ("@ALERT@", preparation(cast, true)?),
        ("@CANCELLATION@", preparation(cast, false)?),
        ("@SIZES@", sizes.collect::<Vec<_>>().join("\n")),
        ("@IDENTITY@", quoted(&cast.public_identity(GROUP, MEMBER))),
    ];
    let script =
        script.iter().fold(include_str!("baseline.cfg").to_owned(), |text, (name, value)| text.replace(name, value));
    let file = folder.join("kamailio.cfg");
    std::fs::write(&file, script)?;

    let mut command = Server::command(Path::new("kamailio"));
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()));
    command.args(["-DD", "-E", "-m", "2048", "-M", "32", "-x", "tlsf", "-f"]).arg(&file).arg("-Y").arg(folder);
    let server = Server::start(command, &folder.join("kamailio.log"), |_| TcpStream::connect(address).is_ok());
    Ok((server.context("--baseline needs Kamailio, with its uac module")?, address))
}
