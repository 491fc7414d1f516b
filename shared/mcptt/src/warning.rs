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
    NotAllowedByLocalPolicy = 403, 100, "function not allowed due to local policy";
    AuthorisationFailed = 403, 101, "service authorisation failed";
    TooManyAffiliations = 486, 102, "too many simultaneous affiliations";
    TooManyCalls = 486, 103, "maximum simultaneous MCPTT group calls reached";
    NoGroupDocument = 404, 113, "group document does not exist";
    GroupDisabled = 403, 115, "group is disabled";
    NotAMember = 403, 116, "user is not part of the MCPTT group";
    NotAffiliated = 403, 120, "user is not affiliated to this group";
    TooManyParticipants = 486, 122, "too many participants";
    SessionExists = 200, 123, "MCPTT session already exists";
    NoSuchCall = 404, 137, "the indicated group call does not exist";
    UnableToDecrypt = 403, 140, "unable to decrypt XML content";
    UserUnknown = 404, 141, "user unknown to the participating function";
    NoControllingFunction = 404, 142, "unable to determine the controlling function";
    NoCalledParty = 403, 145, "unable to determine called party";
    InfoPending = 200, 149, "SIP INFO request pending";
    InvalidCombination = 403, 150, "invalid combinations of data received in MIME body";
    TooManyAuthorisations = 486, 164, "maximum number of service authorizations reached";
    CallOnPreconfiguredGroup = 403, 167, "call is not allowed on the preconfigured group";
    AlertOnPreconfiguredGroup = 403, 168, "alert is not allowed on the preconfigured group";
    MayNotStartAdhocCall = 403, 185, "user is not authorised to initiate the adhoc group call";
    AdhocCallsNotSupported = 403, 186, "the MCPTT system do not support adhoc group call";
    CannotDetermineParticipants = 403, 187, "can't determine the adhoc group participants";
    MayNotJoinAdhocCall = 403, 188, "user is not allowed to participate in adhoc group call";
    AdhocListTooLong = 403, 189, "maximum number of allowed adhoc group participants exceeded";
    MayNotModifyAdhocCall = 403, 190, "user is not authorised to initiate modify adhoc group call participants";
    LocationRequestNotAllowed = 403, 193, "user not authorized to request location information";
    LocationConfigurationNotAllowed = 403, 194, "user not authorized to request location configuration changes";
    CannotDetermineGroup = 403, 195, "can't determine the adhoc group";
    MayNotChangeAlias = 403, 201, "user not authorized to change the functional alias status";
}
