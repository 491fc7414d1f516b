//! The routes under `/v1`, over a bare socket.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use super::{PATIENCE, Stack, id, until};

pub const TOKEN: &str = "a-token-for-the-tests";

#[derive(Debug, Default)]
pub struct Reply {
    /// 0 if nothing listens.
    pub status: u16,
    pub head: String,
    pub text: String,
    /// Null unless the text is JSON.
    pub body: Value,
}

/// Whether a value has every field that the pattern has.
pub fn holds(value: &Value, pattern: &Value) -> bool {
    match pattern.as_object() {
        Some(fields) => fields.iter().all(|(name, wanted)| value.get(name).is_some_and(|it| holds(it, wanted))),
        None => value == pattern,
    }
}

pub fn merged(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

impl Reply {
    #[track_caller]
    pub fn has(&self, status: u16, pattern: Value) {
        assert!(self.status == status && holds(&self.body, &pattern), "{self:?}");
    }

    /// It is a problem document.
    #[track_caller]
    pub fn names(&self, status: u16, cause: &str) {
        self.has(status, json!({"status": status}));
        assert!(
            self.head.contains("application/problem+json") && self.body["detail"].as_str().unwrap().contains(cause),
            "{self:?}"
        );
    }
}

impl Stack {
    pub fn url(&self, name: &str) -> String {
        format!("http://127.0.0.1:{}", self.ports[name])
    }

    /// `headers` are whole lines.
    pub fn exchange(&self, name: &str, method: &str, path: &str, headers: &str, body: &[u8]) -> Reply {
        let mut response = String::new();
        let _ = TcpStream::connect(("127.0.0.1", self.ports[name])).and_then(|mut stream| {
            let head = format!("{method} {path} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.write_all(&[head.as_bytes(), body].concat())?;
            stream.read_to_string(&mut response)
        });
        let (head, text) = response.split_once("\r\n\r\n").unwrap_or_default();
        let status = head.split(' ').nth(1).and_then(|status| status.parse().ok()).unwrap_or(0);
        Reply { status, head: head.into(), text: text.into(), body: serde_json::from_str(text).unwrap_or_default() }
    }

    /// The status and the body, without a token.
    pub fn http(&self, name: &str, path: &str) -> (u16, String) {
        let reply = self.exchange(name, "GET", path, "", b"");
        (reply.status, reply.text)
    }

    pub fn call(&self, name: &str, method: &str, path: &str, body: &[u8]) -> Reply {
        self.exchange(name, method, path, &format!("Authorization: Bearer {TOKEN}\r\n"), body)
    }

    pub fn get(&self, name: &str, path: &str) -> Reply {
        self.call(name, "GET", path, b"")
    }

    pub fn post(&self, name: &str, path: &str, body: Value) -> Reply {
        self.call(name, "POST", path, body.to_string().as_bytes())
    }

    /// What a radio user has been told, apart from what `radio_hears` has taken.
    pub fn radio_inbox(&self, user: &str) -> Vec<Value> {
        let page = self.get("iwf", &format!("/v1/iwf/notifications?unacknowledged=true&user={}", id(user)));
        let taken = self.radio_taken.lock();
        page.body["items"].as_array().unwrap().iter().filter(|news| !taken.contains(&news["id"])).cloned().collect()
    }

    #[track_caller]
    pub fn radio_hears(&self, user: &str, pattern: Value) {
        let what = format!("{user} is told {pattern}");
        let news = until(&what, || self.radio_inbox(user).into_iter().find(|news| holds(news, &pattern)));
        self.radio_taken.lock().push(news["id"].clone());
    }
}
