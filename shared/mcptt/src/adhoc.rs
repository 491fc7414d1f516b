//! The values of `<req-type>` and `<resp-type>` that adhoc groups use. Alerts share those of calls.

use crate::Info;

macro_rules! exchanges {
    ($($(#[$doc:meta])* $name:ident = $text:literal;)*) => {
        /// What a MESSAGE about an adhoc group's members is for.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Exchange {
            $($(#[$doc])* $name,)*
        }

        impl Exchange {
            /// The value on the wire.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$name => $text,)* }
            }

            /// What a body is for. One release tests `<resp-type>` where its peer sends `<req-type>`, so either counts.
            pub fn of(info: &Info) -> Option<Self> {
                [&info.req_type, &info.resp_type].into_iter().flatten().find_map(|value| {
                    [$(Self::$name,)*].into_iter().find(|known| known.as_str().eq_ignore_ascii_case(value))
                })
            }
        }
    };
}

exchanges! {
    /// The controlling function asks a participating function who matches (TS 24.379 12.1A.2.4).
    Ask = "get-userlist-adhoc-group-call-request";
    /// The answer, with the whole list.
    Answer = "get-userlist-adhoc-group-call-response";
    /// More users match.
    Add = "adhoc-group-call-add-participants-request";
    /// Some users match no longer.
    Remove = "adhoc-group-call-remove-participants-request";
    /// The controlling function needs to hear no more (12.1A.2.5).
    Stop = "adhoc-group-call-release-notification-request";
    /// A client changes an alert's criteria, or is told that they have changed.
    ChangeCriteria = "ad-hoc-emergency-alert-participant-criteria-modification";
}

impl From<Exchange> for String {
    fn from(exchange: Exchange) -> Self {
        exchange.as_str().to_owned()
    }
}
