//! What fits on a line: identities, addresses, next hops, positions, criteria and the paths of documents.

use tocsin_mcptt::xcap::Document;
use tocsin_mcptt::{AnswerMode, Criteria, Position, Uri};
use tocsin_sip::{Address, Hop};

use crate::{form, survives};

pub fn any(input: &[u8]) -> bool {
    let Ok(text) = std::str::from_utf8(input) else { return false };
    let _ = (Address::parse_list(text), Hop::proxy(text));
    let is_uri = survives(text.parse::<Uri>(), |uri| {
        // Lists of them are stored with blanks between, and each is written into header fields as it is.
        assert!(uri.as_str().bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte)));

        let _ = (uri.user(), uri.domain());
        uri.as_str().parse()
    });
    let is_position = text.parse::<Position>().inspect(|position| {
        assert_eq!(Position::from_codes(position.codes().0, position.codes().1), Some(*position));
    });
    let is_criteria = survives(text.parse::<Criteria>(), |criteria| {
        let for_a_partner = criteria.anchored_at(Position::from_degrees(-89.9, -179.9)).expect("there is an anchor");
        assert!(!for_a_partner.parse::<Criteria>().expect("a partner can read them").follows_originator());
        criteria.as_str().parse()
    });
    let is_path = survives(Document::at(text).ok_or(()), |document| Document::at(&document.path()).ok_or(()));
    let _ = (AnswerMode::asked(Some(text), Some(text)), form::fill(text, "name", "password"));
    is_uri || is_position.is_ok() || is_criteria || is_path
}
