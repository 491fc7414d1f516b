//! Service authorisation and affiliation (TS 24.379 7.2.2, 7.2.1A, 9.2.1.2).

use tocsin_mcptt::presence::{self, ClientSettings, Entry, FOREVER, Presence, Subject};
use tocsin_mcptt::{GroupId, Info, info};
use tocsin_sip::Part;

use crate::Error;
use crate::client::Session;

impl Session {
    /// Shows the access token, if there is one. With 0 seconds, logs off.
    pub(crate) async fn authorise(&self, seconds: u32) -> Result<(), Error> {
        let Some(token) = &self.config.access_token else { return Ok(()) };
        let info = Info::new().access_token(token.expose()).client_id(&self.config.client_id);
        let settings = ClientSettings::new(&self.config.client_id.to_string(), false).to_xml();
        let upload = self.keys.as_ref().filter(|_| seconds > 0).map(|keys| keys.upload()).transpose()?;
        self.publish(
            "poc-settings",
            seconds,
            &info,
            [Part::new(presence::SETTINGS_CONTENT_TYPE, settings)].into_iter().chain(upload),
        )
        .await
    }

    pub(crate) async fn affiliate(&self, groups: &[GroupId]) -> Result<(), Error> {
        let entries = groups.iter().map(|group| Entry { id: group.to_string(), status: None }).collect();
        let mut body =
            Presence::new(Subject::Groups, &self.config.user, vec![(self.config.client_id.to_string(), entries)]);
        body.p_id = Some(tocsin_sip::token());
        let (info, seconds) = (Info::new().request_uri(&self.config.user), if groups.is_empty() { 0 } else { FOREVER });
        self.publish("presence", seconds, &info, [Part::new(presence::CONTENT_TYPE, body.to_xml(false))]).await
    }

    async fn publish(
        &self,
        event: &str,
        seconds: u32,
        info: &Info,
        more: impl IntoIterator<Item = Part>,
    ) -> Result<(), Error> {
        let request =
            self.new_request("PUBLISH").with_header("Event", event).with_header("Expires", seconds.to_string());
        let parts = Vec::from_iter([Part::new(info::CONTENT_TYPE, info.to_xml())].into_iter().chain(more));
        self.send(request.with_parts(&parts)).await.map(drop)
    }
}
