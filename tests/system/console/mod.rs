//! The console, in Chromium, against the real services.

mod alarm;
mod crowds;
mod handling;
mod map;
mod pages;
mod sign_in;
mod talk;

use std::fs;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;
use tocsin_mcptt::Info;

use crate::harness::*;
use crate::operator_api::MARKUP;

const DIALOG: &str = "[role=dialog]";
const SUMMARY: &str = ".summary";

/// The usual cast with names. eve and fred are the dispatchers, and eve is a member of the crew too, but not affiliated.
fn cast() -> Value {
    let mut directory = Scene::calls_directory(json!({}));
    let names = [MARKUP, "Bob Berg", "Carol Cruz", "Dave Dahl", "Eve Eide", "Fred Foss"];
    for (user, name) in directory["users"].as_array_mut().unwrap().iter_mut().zip(names) {
        user["name"] = name.into();
    }
    directory["groups"][0]["name"] = "Station 1".into();
    directory["groups"][0]["members"].as_array_mut().unwrap().push(json!(id("eve")));
    directory
}

/// The cast and a group `crowd` of alice and of `m0`, `m1` and so on.
fn cast_with_crowd(size: usize) -> Value {
    let (mut directory, names) = (cast(), Vec::from_iter((0..size).map(|number| format!("m{number}"))));
    let allow = ["activate-emergency-alert", "cancel-emergency-alert"];
    let users = names.iter().map(|name| merged(user(name, &allow), json!({"name": format!("Member {}.", &name[1..])})));
    directory["users"].as_array_mut().unwrap().extend(users);
    let members = Vec::from_iter(names.iter().map(String::as_str).chain(["alice"]));
    directory["groups"].as_array_mut().unwrap().push(group_entry("crowd", &members, &members));
    directory
}

fn on_crowd(info: Info) -> Info {
    info.request_uri(&group("crowd"))
}

fn start_with(directory: &Value, settings: &[(&str, &str)]) -> Scene {
    wait_for_turn();
    let mut scene = Scene::adhoc(directory, settings);
    scene.stack.start(&["media", "api"]);
    scene
}

fn start() -> Scene {
    start_with(&cast(), &[])
}

fn link(url: &str, dispatcher: &str) -> String {
    format!("{url}/#token={TOKEN}&user={}", id(dispatcher))
}

/// A dispatcher has opened the console, and has turned its sound on.
fn console_at(url: &str, dispatcher: &str) -> Browser {
    let mut page = Browser::start();
    page.ask("Browser.grantPermissions", json!({"permissions": ["notifications"]}));
    page.goes_to(&link(url, dispatcher));
    page.shows(".connection", "Live");
    page.clicks("button", "Turn sound on");
    page.lacks(".notices", "sound");
    page
}

fn console(scene: &Scene, dispatcher: &str) -> Browser {
    console_at(&scene.stack.url("api"), dispatcher)
}

fn panel(title: &str) -> String {
    format!("section[aria-label='{title}']")
}

/// nginx before the API, which it serves under `/tocsin`.
struct Proxy {
    url: String,
    _process: Running,
    _folder: TempDir,
}

impl Proxy {
    fn start(scene: &Scene, more: &str) -> Self {
        let (folder, address, api) = (open_folder(), format!("127.0.0.1:{}", free_port()), scene.stack.url("api"));
        let paths =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {it};")).concat();
        let configuration = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log off; {paths} server {{ listen {address}; location /tocsin/ {{
                 proxy_pass {api}/; proxy_http_version 1.1; {more}
                 proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection; }} }} }}"
        );
        fs::write(folder.path().join("nginx.conf"), configuration).unwrap();
        let mut command = Command::new("nginx");
        command.args(["-e", "errors.log", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let process = Running(command.spawn().expect("nginx"));
        until("nginx listens", || TcpStream::connect(&address).ok());
        Self { url: format!("http://{address}/tocsin"), _process: process, _folder: folder }
    }
}
