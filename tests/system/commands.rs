//! `tocsin demo` and `tocsin dev`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

fn local(command: &str, data: &Path) -> Command {
    let mut tocsin = tocsin();
    tocsin.args([command, "--http-listen", "127.0.0.1:0", "--data"]).arg(data);
    tocsin
}

/// How many of PostgreSQL and NATS are listening.
fn servers_running(data: &Path) -> usize {
    let settings = fs::read_to_string(data.join("settings.toml")).unwrap();
    let ports = settings.lines().map(|line| line.rsplit(':').next().unwrap().split(['/', '"']).next().unwrap());
    ports.filter(|port| TcpStream::connect(format!("127.0.0.1:{port}")).is_ok()).count()
}

/// The workspace has other binaries too.
#[test]
fn cargo_run_knows_which_binary_the_readme_means() {
    let output = Command::new(env!("CARGO")).args(["metadata", "--no-deps", "--format-version=1"]).output().unwrap();
    let workspace: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let defaults = workspace["packages"].as_array().unwrap().iter().filter_map(|it| it["default_run"].as_str());
    assert_eq!(Vec::from_iter(defaults), ["tocsin"]);
}

#[test]
fn the_demo_runs_twice_on_the_same_data_and_leaves_nothing_running() {
    let data = open_folder();
    for _ in 0..2 {
        let output = local("demo", data.path()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert_eq!(
            String::from_utf8(output.stdout)
                .unwrap()
                .matches("carol  ALERT from sip:alice@example.org (City Fire)")
                .count(),
            3
        );
        assert_eq!(servers_running(data.path()), 0);
    }
}

#[test]
fn dev_keeps_its_data_and_takes_its_servers_with_it_even_when_killed() {
    let (data, sip) = (open_folder(), format!("127.0.0.1:{}", free_port()));
    let start = || {
        let mut command = local("dev", data.path());
        let mut dev =
            Running(command.args(["--sip-listen", &sip]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        assert!(BufReader::new(dev.0.stdout.take().unwrap()).lines().any(|line| line.unwrap().contains("is ready")));
        dev
    };
    let dev = start();
    assert!(String::from_utf8(local("dev", data.path()).output().unwrap().stderr).unwrap().contains("another Tocsin"));
    let zoe = json!({"id": id("zoe"), "public_identity": id("zoe"), "allow": ["activate-emergency-alert"]});
    fs::write(
        data.path().join("zoe.json"),
        json!({"users": [zoe], "groups": [group_entry("solo", &["zoe"], &[])]}).to_string(),
    )
    .unwrap();
    let import = ["directory", "import", "--config", "settings.toml", "zoe.json"];
    assert!(tocsin().args(import).current_dir(data.path()).output().unwrap().status.success());
    assert_eq!(servers_running(data.path()), 2);
    dev.signal(Signal::KILL);
    until("the servers have stopped", || (servers_running(data.path()) == 0).then_some(()));

    let mut dev = start();
    assert!(
        tocsin()
            .args(["client", "--server", &sip, "--user", "zoe", "alert", "solo"])
            .output()
            .unwrap()
            .status
            .success()
    );
    dev.signal(Signal::INT);
    assert!(dev.0.wait().unwrap().success());
    assert_eq!(servers_running(data.path()), 0);
}
