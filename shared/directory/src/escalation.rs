//! The steps by which an incident that nobody takes is made known to more people.

use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use sqlx::types::Json;
use tocsin_mcptt::Criteria;
use tocsin_mcptt::criteria::Term;

use crate::{Group, Service};

const MAX_STEPS: usize = 16;
const MAX_SECONDS: u32 = 86_400;

/// Whom to alert, and when.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EscalationStep {
    /// Counted from the start of the incident.
    pub after_seconds: u32,
    /// Who gets an adhoc alert then.
    pub criteria: Criteria,
}

// Criteria hold only numbers that are equal to themselves.
impl Eq for EscalationStep {}

impl Service {
    /// The steps for an incident on a group: the group's own, or else the service's.
    pub fn escalation_on<'a>(&'a self, group: Option<&'a Group>) -> &'a [EscalationStep] {
        group.and_then(|group| group.document.escalation.as_deref()).or(self.escalation.as_deref()).unwrap_or_default()
    }
}

/// Says what is wrong with some steps by themselves.
pub(crate) fn check(steps: Option<&[EscalationStep]>) -> Result<(), String> {
    let steps = steps.unwrap_or_default();
    if steps.len() > MAX_STEPS {
        return Err(format!("escalation: it has more than {MAX_STEPS} steps"));
    }
    for (index, step) in steps.iter().enumerate() {
        let earliest = index.checked_sub(1).map_or(0, |before| steps[before].after_seconds);
        if !(earliest..=MAX_SECONDS).contains(&step.after_seconds) {
            return Err(format!(
                "escalation[{index}].after_seconds: it counts from the alert, so it lies between {earliest} and {MAX_SECONDS}"
            ));
        }
    }
    Ok(())
}

/// The entry of the directory that a term names, as a removal would name it.
pub(crate) fn entry_named_by(term: &Term) -> Option<String> {
    match term {
        Term::Area(name) => Some(format!("area:{name}")),
        Term::Member(group) | Term::Affiliated(group) => Some(group.to_string()),
        Term::Alias(alias) => Some(alias.to_string()),
        Term::User(user) => Some(user.to_string()),
        _ => None,
    }
}

/// Finds a step that names what the directory lacks, and so would alert nobody. Gives whose step it is, and what it names.
pub(crate) async fn find_dangling(connection: &mut PgConnection) -> sqlx::Result<Option<(String, String)>> {
    let query = "SELECT id, document->'escalation' FROM groups WHERE jsonb_typeof(document->'escalation') = 'array'
                 UNION ALL SELECT 'the service', service->'escalation' FROM directory WHERE service ? 'escalation'";
    let lists: Vec<(String, Json<Vec<EscalationStep>>)> = sqlx::query_as(query).fetch_all(&mut *connection).await?;
    let (mut owners, mut named) = (Vec::new(), Vec::new());
    for (owner, Json(steps)) in &lists {
        for entry in steps.iter().flat_map(|step| step.criteria.terms()).filter_map(entry_named_by) {
            owners.push(owner.as_str());
            named.push(entry);
        }
    }
    // What lies in a partner's domain is for that partner to know.
    let query = "SELECT owner, named.entry FROM unnest($1::text[], $2::text[]) named(owner, entry)
                 WHERE NOT EXISTS (SELECT FROM users WHERE id = named.entry) AND NOT EXISTS (SELECT FROM groups WHERE id = named.entry)
                     AND NOT EXISTS (SELECT FROM aliases WHERE id = named.entry) AND NOT EXISTS (SELECT FROM areas WHERE 'area:' || name = named.entry)
                     AND NOT EXISTS (SELECT FROM partners WHERE domain = substring(named.entry FROM '@([^:;]*)'))
                 LIMIT 1";
    sqlx::query_as(query).bind(owners).bind(named).fetch_optional(connection).await
}
