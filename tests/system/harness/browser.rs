//! A person at a browser.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use tempfile::TempDir;
use tocsin_local::Chromium;

use super::{PATIENCE, filter};

/// Runs before the page's own scripts, and notes what the page lets a person hear, and see on the desktop.
const OBSERVER: &str = "{
    const [{ start, stop }, Real] = [AudioBufferSourceNode.prototype, Notification];
    Object.assign(window, { sirens: 0, heardEnergy: 0, notifications: new Set() });
    AudioBufferSourceNode.prototype.start = function (...when) {
        if (this.loop) sirens++;
        else heardEnergy += this.buffer.getChannelData(0).reduce((sum, sample) => sum + sample * sample, 0);
        start.apply(this, when);
    };
    AudioBufferSourceNode.prototype.stop = function () { sirens -= this.loop; stop.call(this); };
    window.Notification = class extends Real {
        constructor(...given) { super(...given); notifications.add(this); }
        close() { notifications.delete(this); super.close(); }
    };
}";

/// A test with a browser keeps two cores busy. So these take turns, each until its thread ends.
pub fn wait_for_turn() {
    static TURNS: Mutex<()> = Mutex::new(());
    thread_local!(static TURN: MutexGuard<'static, ()> = TURNS.lock());
    TURN.with(|_| ());
}

pub fn console_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../api/console").join(name)
}

/// A script for the visible elements that hold a text.
fn matching(selector: &str, text: &str) -> String {
    let (selector, text) = (json!(selector), json!(text));
    format!(
        "[...document.querySelectorAll({selector})].filter(it => it.checkVisibility() && it.textContent.includes({text}))"
    )
}

pub struct Browser {
    pub chromium: Chromium,
    pub folder: TempDir,
}

impl Browser {
    /// Its microphone says the sample of speech again and again.
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        filter(
            folder.path(),
            "ffmpeg -v error -i - -ar 48000 speech.wav",
            include_bytes!("../../../examples/mayday.awb"),
        );
        let speech = format!("--use-file-for-fake-audio-capture={}/speech.wav", folder.path().display());
        let flags = [
            "--use-fake-device-for-media-stream",
            "--use-fake-ui-for-media-stream",
            "--autoplay-policy=document-user-activation-required",
            &speech,
        ];
        let mut browser = Self { chromium: Chromium::start(&folder.path().join("profile"), &flags).unwrap(), folder };
        for method in ["Runtime.enable", "Network.enable", "Page.enable", "Log.enable"] {
            browser.ask(method, json!({}));
        }
        browser.runs_first(OBSERVER);
        browser
    }

    pub fn open(url: &str) -> Self {
        let mut browser = Self::start();
        browser.goes_to(url);
        browser
    }

    #[track_caller]
    pub fn ask(&mut self, method: &str, parameters: Value) -> Value {
        self.chromium.ask(method, parameters).unwrap()
    }

    pub fn runs_first(&mut self, script: &str) {
        self.ask("Page.addScriptToEvaluateOnNewDocument", json!({"source": script}));
    }

    pub fn goes_to(&mut self, url: &str) {
        self.ask("Page.navigate", json!({"url": url}));
    }

    pub fn reloads(&mut self) {
        self.evaluate("window.isOld = true");
        self.ask("Page.reload", json!({}));
        self.finds("!window.isOld");
    }

    #[track_caller]
    pub fn evaluate(&mut self, script: &str) -> Value {
        self.chromium.evaluate(script).unwrap()
    }

    /// Waits until a script gives something other than nothing or false.
    #[track_caller]
    pub fn finds(&mut self, script: &str) -> Value {
        let started = Instant::now();
        loop {
            match self.chromium.evaluate(script) {
                Ok(Value::Null | Value::Bool(false)) | Err(_) if started.elapsed() < PATIENCE => {}
                failure @ (Ok(Value::Null | Value::Bool(false)) | Err(_)) => {
                    self.screenshot(&std::thread::current().name().unwrap().replace("::", "-"));
                    let text = self.evaluate("document.body.innerText.slice(0, 3000)");
                    panic!("{script} stays {failure:?}, and the page says {text}; faults: {:?}", self.faults());
                }
                Ok(found) => return found,
            }
            std::thread::sleep(Duration::from_millis(30));
        }
    }

    #[track_caller]
    pub fn shows(&mut self, selector: &str, text: &str) {
        self.finds(&format!("{}.length > 0", matching(selector, text)));
    }

    #[track_caller]
    pub fn lacks(&mut self, selector: &str, text: &str) {
        self.finds(&format!("{}.length === 0", matching(selector, text)));
    }

    /// Waits until the element is on the screen with nothing over it, and gives its middle.
    #[track_caller]
    pub fn sees(&mut self, selector: &str, text: &str) -> Value {
        self.finds(&format!(
            "{}.map(it => {{
                const box = it.getBoundingClientRect(), x = box.x + box.width / 2, y = box.y + box.height / 2;
                return !it.disabled && it.contains(document.elementFromPoint(x, y)) && {{x, y}};
            }}).find(Boolean)",
            matching(selector, text)
        ))
    }

    #[track_caller]
    pub fn clicks(&mut self, selector: &str, text: &str) {
        self.finds(&format!("({}[0].scrollIntoView({{block: 'nearest'}}), true)", matching(selector, text)));
        // A click is lost if the page moves under it.
        let mut last = Value::Null;
        let at = super::until("it stands still", || {
            let at = self.sees(selector, text);
            (std::mem::replace(&mut last, at.clone()) == at).then_some(at)
        });
        self.chromium.click(&at).unwrap();
    }

    /// Types into the field with this label.
    #[track_caller]
    pub fn fills(&mut self, label: &str, text: &str) {
        // A new dialog takes the focus a moment after it has appeared.
        self.finds(&format!("Boolean({})", field(label)));
        self.evaluate("new Promise(done => setTimeout(done))");
        self.finds(&format!("(it => (it.focus(), it.select(), document.activeElement === it))({})", field(label)));
        self.types(text);
    }

    #[track_caller]
    pub fn picks(&mut self, label: &str, name: &str) {
        self.fills(label, name);
        self.finds("document.querySelectorAll('[role=option]').length === 1");
        self.clicks("[role=option]", name);
    }

    /// Chooses in one of the browser's own lists, which cannot be clicked in.
    #[track_caller]
    pub fn chooses(&mut self, label: &str, value: &str) {
        let change = "it.dispatchEvent(new Event('change', {bubbles: true}))";
        self.finds(&format!("(it => (it.value = {}, it.value && {change}) || false)({})", json!(value), field(label)));
    }

    pub fn uploads(&mut self, label: &str, files: &[PathBuf]) {
        self.finds(&format!("Boolean({})", field(label)));
        let input = self.ask("Runtime.evaluate", json!({"expression": field(label)}))["result"]["objectId"].take();
        self.ask("DOM.setFileInputFiles", json!({"objectId": input, "files": files}));
    }

    /// Presses Tab until an element has the focus.
    #[track_caller]
    pub fn tabs_to(&mut self, selector: &str, text: &str) {
        self.shows(selector, text);
        for _ in 0..100 {
            if self.evaluate(&format!("{}.includes(document.activeElement)", matching(selector, text))) == true {
                return;
            }
            self.presses("Tab");
        }
        panic!("Tab does not reach {selector} with {text:?}");
    }

    /// `kind` is `keyDown` or `keyUp`.
    pub fn key(&mut self, kind: &str, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            " " => (32, " "),
            "ArrowDown" => (40, ""),
            "F9" => (120, ""),
            _ => panic!("the code of {key} is not known"),
        };
        let event = json!({"type": kind, "key": key, "code": key, "windowsVirtualKeyCode": code, "text": text});
        self.ask("Input.dispatchKeyEvent", event);
    }

    pub fn presses(&mut self, key: &str) {
        self.key("keyDown", key);
        self.key("keyUp", key);
    }

    pub fn types(&mut self, text: &str) {
        self.ask("Input.insertText", json!({"text": text}));
    }

    /// Leaves a picture in cargo's folder for tests' files.
    pub fn screenshot(&mut self, name: &str) {
        let picture = self.ask("Page.captureScreenshot", json!({}));
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png"));
        fs::write(path, BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap()).unwrap();
    }

    /// Has axe-core judge the page as it is, and leaves a picture of it.
    #[track_caller]
    pub fn is_accessible(&mut self, name: &str) {
        if self.evaluate("Boolean(window.axe)") == false {
            self.evaluate(&fs::read_to_string(console_file("node_modules/axe-core/axe.min.js")).unwrap());
        }
        self.screenshot(name);
        let found = self.evaluate(
            "axe.run({preload: false}).then(it => it.violations.flatMap(it => it.nodes.map(node => [it.id, node.html, node.failureSummary])))",
        );
        assert_eq!(found, json!([]), "{name}: {found:#}");
        assert_eq!(
            self.evaluate("document.querySelector('main').scrollWidth <= innerWidth"),
            true,
            "{name} is too wide"
        );
        assert_eq!(self.faults(), [&Value::Null; 0]);
        assert_eq!(self.evaluate("Boolean(window.wasRun)"), false);
    }

    /// Exceptions, and what the page's policy has blocked.
    fn faults(&self) -> Vec<&Value> {
        let blocked = self.events("Log.entryAdded").into_iter().filter(|it| it["entry"]["source"] == "security");
        blocked.chain(self.events("Runtime.exceptionThrown")).collect()
    }

    /// The parameters of every such event so far.
    pub fn events(&self, method: &str) -> Vec<&Value> {
        self.chromium.events.iter().filter(|event| event["method"] == method).map(|event| &event["params"]).collect()
    }
}

fn field(label: &str) -> String {
    format!(
        "[...document.querySelectorAll('input, select, textarea')].findLast(it => (it.ariaLabel ?? it.labels?.[0]?.textContent)?.startsWith({}))",
        json!(label)
    )
}
