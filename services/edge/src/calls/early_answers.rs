//! Some peers put their SDP answer only into a provisional response, and not into the 200 (RFC 3262 section 5, RFC 6337 3.1).

use tocsin_mcptt::body::has_type;
use tocsin_mcptt::sdp;
use tocsin_sip::{Part, Response};

/// The most branches of a forked INVITE whose answers are kept.
const MAX_BRANCHES: usize = 16;

/// The first answer of each branch, with its To tag.
#[derive(Default)]
pub struct EarlyAnswers(Vec<(Option<String>, Part)>);

fn is_sdp(part: &Part) -> bool {
    has_type(&part.content_type, sdp::CONTENT_TYPE)
}

impl EarlyAnswers {
    pub fn note(&mut self, response: &Response) {
        let tag = response.headers.tag("To");
        if self.0.len() < MAX_BRANCHES && self.0.iter().all(|(other, _)| *other != tag) {
            self.0.extend(response.parts().unwrap_or_default().into_iter().find(is_sdp).map(|answer| (tag, answer)));
        }
    }

    /// Gives a 2xx without SDP the answer of its own branch.
    pub fn complete(self, mut response: Response) -> Response {
        let (tag, parts) = (response.headers.tag("To"), response.parts().unwrap_or_default());
        match self.0.into_iter().find(|(other, _)| *other == tag) {
            Some((_, answer)) if response.is_success() && !parts.iter().any(is_sdp) => {
                response.headers.remove("Content-Type");
                response.with_parts(&[vec![answer], parts].concat())
            }
            _ => response,
        }
    }
}
