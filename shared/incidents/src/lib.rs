//! The rules of incidents, without I/O or a clock. Times are microseconds of Unix time.
//!
//! An incident is anything that the control room has to see to: an alert, an emergency or an imminent peril.

/// Declares an enum whose variants have the same name in the database, on the bus and in the API.
///
/// A name is a `tt`, because utoipa overlooks a rename that comes from a `literal`.
macro_rules! named {
    ($(#[$attribute:meta])* $type:ident { $($(#[$inner:meta])* $variant:ident = $name:tt,)* }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        $(#[$attribute])*
        pub enum $type {
            $($(#[$inner])* #[serde(rename = $name)] $variant,)*
        }

        impl $type {
            /// Its name.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }

        impl std::str::FromStr for $type {
            type Err = crate::UnknownName;

            fn from_str(name: &str) -> Result<Self, Self::Err> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => Err(crate::UnknownName(name.to_owned())),
                }
            }
        }
    };
}

pub mod escalation;
pub mod handling;
pub mod spells;
pub mod tracks;

/// A name that only a later release has.
#[derive(Debug, thiserror::Error)]
#[error("this release does not know {0:?}")]
pub struct UnknownName(String);

named! {
    /// What an incident is.
    #[derive(Default)]
    #[non_exhaustive]
    Kind {
        /// A call for help.
        #[default]
        Distress = "distress",
        /// A dispatcher's instruction.
        Order = "order",
        /// A button test, which no member is told of.
        Test = "test",
        /// A user's emergency call without an alert.
        Emergency = "emergency",
        /// A user's imminent peril call without an alert.
        ImminentPeril = "imminent_peril",
        /// An alert that went to nobody, because its sender is suspended or the partner with its group did not answer.
        Refused = "refused",
        /// The adhoc alert of a step of another incident's escalation.
        Escalation = "escalation",
    }
}

impl Kind {
    /// Whether somebody needs help.
    pub fn is_call_for_help(self) -> bool {
        matches!(self, Self::Distress | Self::Emergency | Self::ImminentPeril | Self::Refused)
    }

    /// Whether it is a state of a group's call, and not an alert.
    pub fn is_urgency(self) -> bool {
        matches!(self, Self::Emergency | Self::ImminentPeril)
    }
}
