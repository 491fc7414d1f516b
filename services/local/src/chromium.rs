//! Headless Chromium, driven over the DevTools protocol on a pair of pipes. It ends when they are closed.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage --remote-debugging-pipe";

/// A browser with one page, which can reach only loopback.
pub struct Chromium {
    process: Child,
    output: BufReader<ChildStdout>,
    session: Option<Value>,
    sent: u64,
    /// Every event so far.
    pub events: Vec<Value>,
}

impl Chromium {
    /// `profile` is a folder of its own, and `flags` are further ones.
    pub fn start(profile: &Path, flags: &[&str]) -> Result<Self> {
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null"#, "chromium"]);
        command.args(FLAGS.split(' ')).args(flags).arg(format!("--user-data-dir={}", profile.display()));
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        // It refuses to start as root otherwise.
        command.args(crate::is_root().then_some("--no-sandbox"));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let output = BufReader::new(process.stdout.take().context("chromium has no output")?);
        let mut browser = Self { process, output, session: None, sent: 0, events: Vec::new() };
        let target = browser.ask("Target.createTarget", json!({"url": "about:blank"}))?["targetId"].take();
        let mut attached = browser.ask("Target.attachToTarget", json!({"targetId": target, "flatten": true}))?;
        browser.session = Some(attached["sessionId"].take());
        browser.resize(1360, 800)?;
        Ok(browser)
    }

    /// Calls a method of the protocol, and gives its result.
    pub fn ask(&mut self, method: &str, parameters: Value) -> Result<Value> {
        const GONE: &str = "chromium is not on the PATH, or has ended";
        self.sent += 1;
        let mut request = json!({"id": self.sent, "method": method, "params": parameters});
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        let mut input = self.process.stdin.as_ref().context(GONE)?;
        input.write_all(format!("{request}\0").as_bytes()).context(GONE)?;
        loop {
            let mut text = Vec::new();
            self.output.read_until(0, &mut text)?;
            text.pop().context(GONE)?;
            let mut message: Value = serde_json::from_slice(&text)?;
            if message["id"] == self.sent {
                ensure!(message["error"].is_null(), "{method} has failed: {}", message["error"]["message"]);
                return Ok(message["result"].take());
            }
            self.events.push(message);
        }
    }

    /// The value of a script, or of its promise.
    pub fn evaluate(&mut self, script: &str) -> Result<Value> {
        let mut outcome =
            self.ask("Runtime.evaluate", json!({"expression": script, "returnByValue": true, "awaitPromise": true}))?;
        ensure!(outcome["exceptionDetails"].is_null(), "a script has failed: {}", outcome["result"]["description"]);
        Ok(outcome["result"]["value"].take())
    }

    /// Sets the size of the screen, in pixels.
    pub fn resize(&mut self, width: u32, height: u32) -> Result<()> {
        let screen = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.ask("Emulation.setDeviceMetricsOverride", screen).map(drop)
    }

    /// Clicks at a point, which is an object with `x` and `y`.
    pub fn click(&mut self, at: &Value) -> Result<()> {
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({"type": kind, "x": at["x"], "y": at["y"], "button": "left", "clickCount": 1});
            self.ask("Input.dispatchMouseEvent", event)?;
        }
        Ok(())
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
