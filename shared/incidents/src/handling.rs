//! An incident is new, then taken by one person, and then closed.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::McpttId;

named! {
    /// How far the control room has come with an incident.
    #[schema(as = Handling)]
    State {
        /// Nobody has taken it.
        New = "new",
        /// One person is in charge.
        Taken = "taken",
        /// It has been dealt with.
        Closed = "closed",
    }
}

named! {
    /// What an incident has turned out to be.
    Outcome {
        /// Somebody needed help.
        Real = "real",
        /// Nobody did.
        False = "false",
        /// It was meant as a test.
        Test = "test",
    }
}

/// What the control room has done with an incident so far.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub struct Handling {
    /// How far it has come.
    pub state: State,
    /// Who is in charge, or was.
    pub handler: Option<McpttId>,
    /// Set when a person closes it.
    pub outcome: Option<Outcome>,
}

/// What someone does with an incident.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Puts themselves in charge, or someone else.
    Take {
        /// Who is to be in charge.
        handler: McpttId,
        /// Whether that holds even if a third person is.
        takes_over: bool,
    },
    /// Adds a note. One can be added at any time.
    Note(String),
    /// Closes it.
    Close {
        /// What it was.
        outcome: Outcome,
        /// A last note.
        text: Option<String>,
        /// Closes an alert on a partner's group although no word of its end has come.
        gives_up: bool,
    },
}

/// Why an action changes nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Conflict {
    /// This other person is in charge.
    TakenBy(McpttId),
    /// It has to end before it is closed.
    Stands,
    /// It is closed already.
    Closed,
}

impl Handling {
    /// What it becomes when `user` acts. A repeat of an action leaves it as it is.
    pub fn after(&self, user: &McpttId, action: &Action, stands: bool) -> Result<Self, Conflict> {
        match (action, self.state, &self.handler) {
            (Action::Note(_), ..) => Ok(self.clone()),
            (Action::Close { outcome, .. }, State::Closed, _) if self.outcome == Some(*outcome) => Ok(self.clone()),
            (_, State::Closed, _) => Err(Conflict::Closed),
            (Action::Take { handler, takes_over: false }, _, Some(other)) if other != user && other != handler => {
                Err(Conflict::TakenBy(other.clone()))
            }
            (Action::Take { handler, .. }, ..) => {
                Ok(Self { state: State::Taken, handler: Some(handler.clone()), outcome: None })
            }
            (Action::Close { .. }, ..) if stands => Err(Conflict::Stands),
            (Action::Close { outcome, .. }, _, handler) => {
                let handler = Some(handler.as_ref().unwrap_or(user).clone());
                Ok(Self { state: State::Closed, handler, outcome: Some(*outcome) })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEW: Handling = Handling { state: State::New, handler: None, outcome: None };

    fn id(name: &str) -> McpttId {
        format!("sip:{name}@example.org").parse().unwrap()
    }

    fn give(to: &str, takes_over: bool) -> Action {
        Action::Take { handler: id(to), takes_over }
    }

    fn close(outcome: Outcome) -> Action {
        Action::Close { outcome, text: None, gives_up: false }
    }

    #[test]
    fn only_its_handler_or_someone_who_takes_over_changes_who_is_in_charge() {
        let taken = NEW.after(&id("bob"), &give("bob", false), true).unwrap();
        let handler = |user, action| taken.after(&id(user), &action, true).map(|it| it.handler.unwrap());
        assert_eq!(handler("bob", give("bob", false)), Ok(id("bob")));
        assert_eq!(handler("dana", give("dana", false)), Err(Conflict::TakenBy(id("bob"))));
        assert_eq!(handler("dana", give("eve", false)), Err(Conflict::TakenBy(id("bob"))));
        assert_eq!(handler("dana", give("dana", true)), Ok(id("dana")));
        assert_eq!(handler("bob", give("dana", false)), Ok(id("dana")));
    }

    #[test]
    fn it_is_closed_once_and_only_after_it_has_ended() {
        assert_eq!(NEW.after(&id("bob"), &close(Outcome::Real), true), Err(Conflict::Stands));
        let closed = NEW.after(&id("bob"), &close(Outcome::Real), false).unwrap();
        assert_eq!(closed, Handling { state: State::Closed, handler: Some(id("bob")), outcome: Some(Outcome::Real) });
        let then = |action| closed.after(&id("dana"), &action, false);
        assert_eq!(
            [close(Outcome::Real), Action::Note("later".into())].map(then),
            [Ok(closed.clone()), Ok(closed.clone())]
        );
        assert_eq!(
            [close(Outcome::False), give("dana", true)].map(then),
            [Err(Conflict::Closed), Err(Conflict::Closed)]
        );
    }
}
