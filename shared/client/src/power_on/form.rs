//! Fills in the form of an identity server's page, as its user would.

use html5gum::{Token, Tokenizer};

/// A page's first form.
#[derive(Debug, Default, PartialEq)]
pub struct Form {
    pub action: String,
    pub fields: Vec<(String, String)>,
    pub asks_for_password: bool,
}

pub fn fill(page: &str, name: &str, password: &str) -> Option<Form> {
    let (mut form, mut has_button) = (None::<Form>, false);
    for token in Tokenizer::new(page).flatten() {
        let tag = match token {
            Token::StartTag(tag) => tag,
            Token::EndTag(tag) if tag.name.as_slice() == b"form" => break,
            _ => continue,
        };
        let attribute =
            |name: &str| tag.attributes.get(name.as_bytes()).map(|value| String::from_utf8_lossy(value).into_owned());
        let (is_button, given) = (tag.name.as_slice() == b"button", attribute("value").unwrap_or_default());
        match &mut form {
            None if tag.name.as_slice() == b"form" => {
                form = Some(Form { action: attribute("action").unwrap_or_default(), ..Form::default() })
            }
            Some(form) if is_button || tag.name.as_slice() == b"input" => {
                let kind = attribute("type").unwrap_or(if is_button { "submit" } else { "text" }.into());
                let value = match kind.to_ascii_lowercase().as_str() {
                    "password" => {
                        form.asks_for_password = true;
                        password.into()
                    }
                    "text" | "email" => name.into(),
                    "hidden" => given,
                    // Enter presses the first.
                    "submit" if !std::mem::replace(&mut has_button, true) => given,
                    _ => continue,
                };
                form.fields.extend(attribute("name").map(|field| (field, value)));
            }
            _ => {}
        }
    }
    form
}

#[test]
fn the_first_form_is_filled_in_and_its_first_button_pressed() {
    let page = r#"<FORM action="/go?a=1&amp;b=2"><input type=hidden name=step value="1"><input name="user"><input type=password name=pw>
        <input type=checkbox name=remember><button name=yes value=y>Go</button><button name=no>Stop</button></form><form><input name=later>"#;
    let fields = [("step", "1"), ("user", "alice"), ("pw", "secret"), ("yes", "y")]
        .map(|(name, value)| (name.into(), value.into()));
    let expected = Form { action: "/go?a=1&b=2".into(), fields: fields.into(), asks_for_password: true };
    assert_eq!(fill(page, "alice", "secret"), Some(expected));
    assert_eq!(fill("<p>Closed</p>", "alice", "secret"), None);
}
