//! Follows the user's documents (TS 24.484 6.3.13) and the rosters of calls (TS 24.379 10.1.3.2).

use std::sync::Arc;
use std::time::Duration;

use tocsin_mcptt::body::has_type;
use tocsin_mcptt::conference::{self, Roster};
use tocsin_mcptt::presence::FOREVER;
use tocsin_mcptt::{Info, info, resource_list, xcap};
use tocsin_sip::{Dialog, Part, Request, Response};

use crate::client::Session;
use crate::{Documents, Error, Event};

const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);

impl Session {
    /// Sends a SUBSCRIBE that lasts as long as what it is to.
    pub(crate) async fn subscribe(
        &self,
        request: Request,
        event: &str,
        accepted: &str,
        parts: &[Part],
    ) -> Result<Response, Error> {
        let request = request
            .with_header("Event", event)
            .with_header("Accept", accepted)
            .with_header("Expires", FOREVER.to_string());
        self.send(request.with_header("Contact", self.contact_header()).with_parts(parts)).await
    }

    /// The client has been authorised, so it needs to show no token.
    pub(crate) async fn follow_documents(self: Arc<Self>, documents: Arc<Documents>) {
        let mut subscription = None;
        loop {
            match self.catch_up(&documents, &mut subscription).await {
                Ok(()) => self.documents_have_changed.notified().await,
                Err(error) => {
                    tracing::warn!(%error, "cannot follow the configuration");
                    tokio::time::sleep(TRY_AGAIN_AFTER).await;
                }
            }
        }
    }

    async fn catch_up(
        &self,
        documents: &Documents,
        subscription: &mut Option<(Vec<String>, Response)>,
    ) -> Result<(), Error> {
        if subscription.is_some() {
            documents
                .refresh()
                .await?
                .into_iter()
                .for_each(|path| drop(self.events.try_send(Event::DocumentChanged { path })));
        }
        let paths = documents.paths();
        if subscription.as_ref().is_some_and(|(followed, _)| *followed == paths) {
            return Ok(());
        }
        let parts = [
            Part::new(info::CONTENT_TYPE, Info::new().to_xml()),
            Part::new(resource_list::CONTENT_TYPE, xcap::list(&paths)),
        ];
        let accepted =
            self.subscribe(self.new_request("SUBSCRIBE"), xcap::EVENT, xcap::DIFF_CONTENT_TYPE, &parts).await?;
        if let Some((_, earlier)) = subscription.replace((paths, accepted)) {
            let sequence = earlier.headers.cseq().map_or(1, |(sequence, _)| sequence) + 1;
            let end = Dialog::answered(&earlier).request("SUBSCRIBE", sequence).with_header("Event", xcap::EVENT);
            let _ = self.send(end.with_header("Expires", "0")).await;
        }
        Ok(())
    }

    pub(crate) fn on_notify(&self, request: &Request) -> Response {
        match request.headers.get("Event").and_then(|event| event.split(';').next()).map(str::trim) {
            Some(xcap::EVENT) => self.documents_have_changed.notify_one(),
            Some(conference::EVENT) => {
                let parts = request.parts().unwrap_or_default();
                let part = parts.iter().find(|part| has_type(&part.content_type, conference::CONTENT_TYPE));
                if let Some(Roster { group, users, .. }) = part.and_then(|part| Roster::parse(&part.content).ok()) {
                    let _ = self.events.try_send(Event::Roster { group, users });
                }
            }
            _ => return Response::new(489),
        }
        Response::new(200)
    }
}
