//! The criteria of an adhoc group. TS 24.379 fixes only a comma-separated list, and leaves its terms to local policy.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{GroupId, McpttId, Position, Uri};

/// The longest criteria, in bytes.
pub const MAX_LENGTH: usize = 4096;
/// The most terms in all.
pub const MAX_TERMS: usize = 64;
/// No two points on the Earth are further apart.
const MAX_METRES: f64 = 20_004_000.0;

/// Why criteria cannot be evaluated.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CriteriaError(String);

/// The form in which roles, organisations and areas are compared: without case, and with single blanks.
pub fn name_key(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

/// One condition on a user.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Term {
    /// `member:URI`.
    Member(GroupId),
    /// `affiliated:URI`.
    Affiliated(GroupId),
    /// `role:NAME`, or a bare name, as its [`name_key`].
    Role(String),
    /// `org:NAME`, as its [`name_key`].
    Organization(String),
    /// `near:METRES`, around the originator.
    Near(f64),
    /// `circle:LAT/LON/METRES`.
    Circle(Position, f64),
    /// `area:NAME`, as its [`name_key`].
    Area(String),
    /// `alias:URI`: the present holders of a functional alias.
    Alias(Uri),
    /// `user:URI`.
    User(McpttId),
}

/// Alternatives separated by commas, each made of terms joined by `and`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Criteria {
    text: String,
    /// Each term with its text.
    alternatives: Vec<Vec<(Term, String)>>,
}

impl Criteria {
    /// The criteria as they were written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// A user matches if all the terms of any one of these hold.
    pub fn alternatives(&self) -> impl Iterator<Item = impl Iterator<Item = &Term> + Clone> {
        self.alternatives.iter().map(|terms| terms.iter().map(|(term, _)| term))
    }

    /// Every term.
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.alternatives().flatten()
    }

    /// Whether any term depends on where the originator is.
    pub fn follows_originator(&self) -> bool {
        self.terms().any(|term| matches!(term, Term::Near(_)))
    }

    /// Whether the two differ at most in where their circles are.
    pub fn is_like(&self, other: &Self) -> bool {
        let shape = |criteria: &Self| -> Vec<Vec<Term>> {
            let unplaced =
                |term: &Term| if let Term::Circle(_, metres) = term { Term::Near(*metres) } else { term.clone() };
            criteria.alternatives().map(|terms| terms.map(unplaced).collect()).collect()
        };
        shape(self) == shape(other)
    }

    /// The text for another system, which does not know where the originator is: each `near:` becomes a `circle:`.
    ///
    /// Without a position, alternatives that need one are left out, and there may be none left.
    pub fn anchored_at(&self, originator: Option<Position>) -> Option<String> {
        if !self.follows_originator() {
            return Some(self.text.clone());
        }
        let write = |(term, text): &(Term, String)| match term {
            Term::Near(metres) => {
                originator.map(|at| format!("circle:{:.6}/{:.6}/{metres}", at.latitude(), at.longitude()))
            }
            _ => Some(text.clone()),
        };
        let whole = self.alternatives.iter().filter_map(|terms| terms.iter().map(write).collect::<Option<Vec<_>>>());
        Some(whole.map(|terms| terms.join(" and ")).collect::<Vec<_>>().join(", ")).filter(|text| !text.is_empty())
    }
}

impl FromStr for Criteria {
    type Err = CriteriaError;

    fn from_str(text: &str) -> Result<Self, CriteriaError> {
        let refuse = |cause: &dyn fmt::Display| Err(CriteriaError(cause.to_string()));
        // Each `near:` has to fit as the `circle:` that a partner is sent.
        if text.len() + 28 * text.to_ascii_lowercase().matches("near").count() > MAX_LENGTH {
            return refuse(&format_args!("the criteria are longer than {MAX_LENGTH} bytes"));
        }
        if text.contains(|character: char| character.is_control() && !character.is_whitespace()) {
            return refuse(&"there is a control character");
        }
        if text.matches('"').count() % 2 == 1 {
            return refuse(&"a quotation mark is not closed");
        }
        let mut alternatives = Vec::new();
        for alternative in split_unquoted(text, |character| character == ',') {
            let words: Vec<&str> = split_unquoted(alternative, char::is_whitespace).collect();
            let terms = words.split(|word| word.eq_ignore_ascii_case("and")).map(|words| {
                let text = words.join(" ");
                match term(&text) {
                    Ok(term) => Ok((term, text)),
                    Err(cause) => Err(CriteriaError(format!("{text:.80}: {cause}"))),
                }
            });
            alternatives.push(terms.collect::<Result<Vec<_>, _>>()?);
        }
        match alternatives.iter().map(Vec::len).sum() {
            0 => refuse(&"there are no criteria"),
            1..=MAX_TERMS => Ok(Self { text: text.trim().to_owned(), alternatives }),
            _ => refuse(&format_args!("there are more than {MAX_TERMS} terms")),
        }
    }
}

/// The pieces that are not blank.
fn split_unquoted(text: &str, is_separator: fn(char) -> bool) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let pieces = text.split(move |character| {
        is_quoted ^= character == '"';
        !is_quoted && is_separator(character)
    });
    pieces.filter(|piece| !piece.trim().is_empty())
}

fn term(text: &str) -> Result<Term, String> {
    let (kind, value) = text.split_once(':').filter(|_| !text.starts_with('"')).unwrap_or(("role", text));
    let value = value.trim().trim_matches('"').trim();
    let group = || value.parse::<GroupId>().map_err(|error| error.to_string());
    match kind.trim().to_ascii_lowercase().as_str() {
        _ if value.is_empty() => Err("a term is empty".into()),
        "member" => group().map(Term::Member),
        "affiliated" => group().map(Term::Affiliated),
        "role" => Ok(Term::Role(name_key(value))),
        "org" => Ok(Term::Organization(name_key(value))),
        "area" => Ok(Term::Area(name_key(value))),
        "near" => metres(value).map(Term::Near),
        "circle" => {
            let [latitude, longitude, radius] = value.split('/').collect::<Vec<_>>()[..] else {
                return Err("expected circle:LATITUDE/LONGITUDE/METRES".into());
            };
            let centre =
                format!("{latitude},{longitude}").parse().or(Err("the centre is not a latitude and a longitude"))?;
            Ok(Term::Circle(centre, metres(radius)?))
        }
        "alias" => group().map(|alias| Term::Alias(Uri::from(&alias))),
        "user" => group().map(|user| Term::User(Uri::from(&user).into())),
        _ => {
            Err("the known terms are user:, member:, affiliated:, role:, org:, alias:, near:, circle: and area:".into())
        }
    }
}

fn metres(text: &str) -> Result<f64, String> {
    let metres = text.trim().parse().ok().filter(|metres| *metres > 0.0 && *metres <= MAX_METRES);
    metres.ok_or_else(|| format!("the distance is not a number of metres above 0 and up to {MAX_METRES}"))
}

impl fmt::Display for Criteria {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl TryFrom<String> for Criteria {
    type Error = CriteriaError;

    fn try_from(text: String) -> Result<Self, CriteriaError> {
        text.parse()
    }
}

impl From<Criteria> for String {
    fn from(criteria: Criteria) -> Self {
        criteria.text
    }
}
