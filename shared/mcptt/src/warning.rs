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
    NoRosterOfBroadcast = 480, 105, "subscription not allowed in a broadcast group call";
    MayNotCallPrivately = 403, 107, "user not authorised to make private calls";
    WithoutRequiredMembers = 200, 111, "group call proceeded without all required group members";
    LacksRequiredMembers = 480, 112, "group call abandoned due to required group members not part of the group session";
    GroupIsPrearranged = 404, 117, "the group identity indicated in the request is a prearranged group";
    GroupIsChat = 404, 118, "the group identity indicated in the request is a chat group";
    MayNotCallAutomatically = 403, 125, "user not authorised to make private call with automatic commencement";
    MayNotCallManually = 403, 126, "user not authorised to make private call with manual commencement";
    MayNotBeCalledPrivately = 403, 127, "user not authorised to be called in private call";
    MayNotFollowRoster = 403, 138, "subscription of conference events not allowed";
    MayNotForceAnswer = 403, 143, "not authorised to force auto answer";
    MayNotCallThatUser = 403, 144, "user not authorised to call this particular user";
    MayCallNoneOfThem = 403, 153, "user not authorised to call any of the users requested in the first-to-answer call";
    MayNotListen = 403, 154, "user not authorised to make ambient listening call";
    MayNotCallFirstToAnswer = 403, 156, "user not authorised to originate a first-to-answer call";
    MayNotBeCalledByThatUser = 403, 159, "user not authorised to be called by this originating user";
    MayNotTriggerFloorRequest = 403, 196, "user not authorised to trigger a remote floor request";
    NoEmergencyGroupCall = 403, 197, "targeted emergency group call is not ongoing";
    NoEmergencyPrivateCall = 403, 198, "targeted emergency private call is not ongoing";
    NotInEmergency = 403, 199, "remote user is not in emergency state";
    KeyNotAuthentic = 488, 136, "authentication of the MIKEY-SAKKE I_MESSAGE failed";
    IntegrityCheckFailed = 403, 139, "integrity protection check failed";
}
