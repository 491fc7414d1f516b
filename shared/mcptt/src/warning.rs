//! MCPTT warnings (TS 24.379 4.4), each with the status code that it goes with.

macro_rules! warnings {
    ($($name:ident = $status:literal, $number:literal, $text:literal;)*) => {
        /// A reason that is given in a Warning header.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Warning {
            $(#[doc = concat!($status, " with \"", $number, " ", $text, "\".")] $name,)*
        }

        impl Warning {
            /// The status code of the response.
            pub fn status(self) -> u16 {
                match self { $(Self::$name => $status,)* }
            }

            /// What stands between the header's quotes, number first.
            pub fn text(self) -> &'static str {
                match self { $(Self::$name => concat!($number, " ", $text),)* }
            }
        }
    };
}

warnings! {
    TooManyAffiliations = 486, 102, "too many simultaneous affiliations";
    NoGroupDocument = 404, 113, "group document does not exist";
    NotAffiliated = 403, 120, "user is not affiliated to this group";
    UnableToDecrypt = 403, 140, "unable to decrypt XML content";
    UserUnknown = 404, 141, "user unknown to the participating function";
    NoControllingFunction = 404, 142, "unable to determine the controlling function";
    AlertOnPreconfiguredGroup = 403, 168, "alert is not allowed on the preconfigured group";
    CannotDetermineParticipants = 403, 187, "can't determine the adhoc group participants";
    LocationRequestNotAllowed = 403, 193, "user not authorized to request location information";
    LocationConfigurationNotAllowed = 403, 194, "user not authorized to request location configuration changes";
    CannotDetermineGroup = 403, 195, "can't determine the adhoc group";
}
