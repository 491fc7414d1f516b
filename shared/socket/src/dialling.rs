//! How a socket gets into a call: by its own INVITE, or by one for a radio user.

use std::sync::Arc;

use tocsin_bus::{
    AlertElsewhere, Dialog, FromSocket, Part, Party, SOCKET_HOST, Sighting, SipRequest, SipResponse, SocketUser,
};
use tocsin_database::within_deadline;
use tocsin_directory::View;
use tocsin_mcptt::sdp::CANNOT_HEAR;
use tocsin_mcptt::{Bodies, CallKind, GroupId, Info, McpttId, Permission, ResourceList, Urgency, Warning, feature};
use uuid::Uuid;

use crate::leg::{self, Client, Leg, Place, Route, SESSION_SECONDS};
use crate::media::Media;
use crate::sockets::Seat;
use crate::{Callee, registry};

pub type Refusal = Box<SipResponse>;

pub fn refusal(status: u16, cause: &str) -> Refusal {
    SipResponse::new(status).because(cause).into()
}

fn failed(error: impl std::fmt::Display) -> Refusal {
    SipResponse::try_again().because(error).into()
}

pub fn unusable(error: impl std::fmt::Display) -> Refusal {
    SipResponse::new(488).because(error).into()
}

/// Speech that is protected end to end would be played as noise.
pub fn check_audible(bodies: &Bodies) -> Result<(), Refusal> {
    if bodies.has_protected_speech() { Err(unusable(CANNOT_HEAR)) } else { Ok(()) }
}

fn redirection_in(response: &SipResponse) -> Option<McpttId> {
    Some(response).filter(|it| it.status == 300)?.bodies().ok()?.info?.requested_user()
}

impl Seat {
    pub async fn directory(&self) -> Result<Arc<View>, Refusal> {
        within_deadline(self.sockets.directory.last_view()).await.map_err(failed)
    }

    /// The user whom a command names, if the socket may act for them.
    pub async fn acting(&self, named: Option<McpttId>) -> Result<McpttId, Refusal> {
        let (user, directory) = (named.unwrap_or_else(|| self.user.clone()), self.directory().await?);
        if user != self.user && !self.is_shared() {
            return Err(refusal(403, "only a gateway's socket for a group may name another user"));
        }
        let checked = self.sockets.check_user(&directory, &user, self.group.as_ref(), false).await;
        checked.map(|()| user).map_err(|problem| refusal(403, problem.detail()))
    }

    async fn client(&self, directory: &View, user: &McpttId, group: Option<&GroupId>) -> Result<Client, Refusal> {
        let (own, partner) = (directory.own().map_err(failed)?, group.and_then(|group| directory.partner_of(group)));
        let (route, from, to) = match partner.filter(|_| self.sockets.is_radio) {
            Some(partner) => {
                let (next_hop, protection) =
                    (partner.next_hop.clone(), directory.partner_protection(partner, &own.iwf));
                (
                    Route::Partner { own: own.iwf.clone(), next_hop, protection },
                    own.iwf.to_string(),
                    &partner.controlling,
                )
            }
            None => (
                Route::Services(SocketUser { id: user.clone(), is_radio: self.sockets.is_radio }),
                user.to_string(),
                &own.participating,
            ),
        };
        let mut media = Media::open(self.sockets.ports().map_err(failed)?).map_err(failed)?;
        if let Some(keys) = partner.filter(|_| self.sockets.is_radio).and_then(|it| directory.partner_floor_keys(it)) {
            self.sockets.ssrcs.stock(&self.sockets.bus, 1).await;
            let number = self.sockets.ssrcs.take().ok_or_else(|| failed("there is no SSRC for floor control"))?;
            media.guard.set_keys(&keys, || Some(number));
        }
        let [call_id, tag] = [(); 2].map(|()| Uuid::new_v4().simple().to_string());
        let (local, remote) = (Party { uri: from, tag }, Party { uri: to.to_string(), tag: String::new() });
        Ok(Client {
            address: self.address,
            dialog: Dialog { call_id, local, remote, target: to.to_string(), routes: Vec::new() },
            sequence: 0,
            route,
            media,
            is_with_partner: partner.is_some(),
            queueing: self.queueing,
            is_in_chat: false,
            called_alias: None,
        })
    }

    /// Joins a call that the client has not asked for. A socket for all of a group's radio users does so as one who may.
    pub async fn join(self: Arc<Self>, Place { mut user, group, is_adhoc, session }: Place) -> Result<Leg, Refusal> {
        let directory = self.directory().await?;
        if self.is_shared()
            && let Some(definition) = directory.group(&group).await.map_err(failed)?
        {
            let radios = directory.radio_users().await.map_err(failed)?;
            let may = |it: &&McpttId| definition.affiliates(it) && radios.contains(*it) && !directory.suspended.has(it);
            let able = [&user].into_iter().chain(&definition.affiliated).find(may).cloned();
            user = able.unwrap_or(user);
        }
        self.dial(user, Callee { group: Some(group), adhoc: Some(is_adhoc), ..Callee::default() }, Some(session)).await
    }

    /// Starts or joins a call. With a `session`, it only joins that one.
    pub async fn dial(
        self: Arc<Self>,
        user: McpttId,
        mut callee: Callee,
        mut session: Option<String>,
    ) -> Result<Leg, Refusal> {
        let directory = self.directory().await?;
        let is_adhoc = match &callee.group {
            None => callee.one_user().is_none(),
            Some(group) if directory.partner_of(group).is_some() => callee.adhoc.unwrap_or(group.looks_adhoc()),
            Some(group) => directory.group(group).await.map_err(failed)?.is_none(),
        };
        // An adhoc call need not have an alert, and is then joined only by its session identity.
        if let Some(group) = callee.group.as_ref().filter(|_| is_adhoc && session.is_none()) {
            session = registry::session_on(self.sockets.directory.pool(), group).await.map_err(failed)?;
        }
        let (mut is_in_chat, mut called_alias) = (false, None);
        // Only a refusal says that a partner's group is a chat group, or who holds a functional alias.
        let (mut client, response) = loop {
            let new = self.client(&directory, &user, callee.group.as_ref()).await?;
            let mut client = Client { is_in_chat, called_alias: called_alias.clone(), ..new };
            client.dialog.target = session.clone().unwrap_or(client.dialog.target);
            let response = self.send_invite(&self.invite(&mut client, &user, &callee, is_adhoc).await?).await;
            if !is_in_chat && response.warning.as_ref().is_some_and(|it| it.starts_with("118 ")) {
                is_in_chat = true;
            } else if let Some(holder) = redirection_in(&response).filter(|_| called_alias.is_none())
                && let Some(alias) = &mut callee.private
            {
                called_alias = Some((&std::mem::replace(alias, holder)).into());
            } else {
                break (client, response);
            }
        };
        let Some(within) = response.within.clone().filter(|_| response.is_success()) else {
            return Err(response.into());
        };
        (client.dialog, client.sequence) = (within.dialog, within.sequence);

        let bodies = response.bodies().unwrap_or_default();
        let audible = check_audible(&bodies);
        let (info, answer) = (bodies.info.unwrap_or_default(), bodies.sdp.and_then(Result::ok));
        let joining = async {
            audible?;
            let (group, answer) = info
                .calling_group_id
                .clone()
                .or(callee.group)
                .zip(answer)
                .ok_or_else(|| unusable("the answer lacks its SDP or its group"))?;
            client.media.connect(&answer).await.map(|_| group).map_err(unusable)
        };
        match joining.await {
            Ok(group) => {
                let place = Place { user, group, is_adhoc, session: client.dialog.target.clone() };
                Ok(Leg {
                    place,
                    client,
                    urgency: Urgency::of(&info).max(callee.urgency),
                    expires_at: leg::expiry(&response),
                })
            }
            // RFC 3261 13.2.2.4.
            Err(refusal) => {
                self.sockets.hang_up(client);
                Err(refusal)
            }
        }
    }

    /// Takes an invitation for a radio user. Gives the leg, who calls, and the 200.
    pub async fn answer(&self, request: &SipRequest) -> Result<(Leg, Option<McpttId>, SipResponse), Refusal> {
        let (directory, bodies) = (self.directory().await?, request.bodies().map_err(SipResponse::from)?);
        let (info, is_adhoc) = (bodies.info.clone().unwrap_or_default(), CallKind::of(&bodies) == CallKind::Adhoc);
        let named = info.requested_user().zip(info.calling_group_id.clone()).zip(request.within.as_ref());
        let (((user, group), within), Some(Ok(offer))) =
            (named.ok_or_else(|| unusable("it is no group call"))?, &bodies.sdp)
        else {
            return Err(unusable("there is no SDP offer with AMR-WB"));
        };
        let profile = directory.user(&user).await.map_err(failed)?;
        if is_adhoc && !profile.is_some_and(|profile| profile.may(Permission::AdhocCallParticipation)) {
            return Err(SipResponse::from(Warning::MayNotJoinAdhocCall).into());
        }
        let mut client =
            Client { dialog: within.dialog.clone(), ..self.client(&directory, &user, Some(&group)).await? };
        client.is_in_chat = CallKind::of(&bodies) == CallKind::Chat;
        let (response, _) = client.accept(request, Some(offer)).await.map_err(unusable)?;
        let place = Place { user, group, is_adhoc, session: within.dialog.target.clone() };
        let leg = Leg { place, client, urgency: Urgency::of(&info), expires_at: leg::expiry(&response) };
        Ok((leg, info.calling_user_id, response))
    }

    /// The INVITE that makes a dialog, or that raises the urgency within one.
    pub async fn invite(
        &self,
        client: &mut Client,
        user: &McpttId,
        callee: &Callee,
        is_adhoc: bool,
    ) -> Result<FromSocket, Refusal> {
        let directory = self.directory().await?;
        // A partner does not have the profile, and takes our word.
        if let Route::Partner { .. } = client.route {
            let (profile, of_adhoc) =
                (directory.user(user).await.map_err(failed)?, is_adhoc.then_some(Permission::AdhocCallParticipation));
            let mut needed = callee.urgency.permission(is_adhoc).into_iter().chain(of_adhoc);
            if let Some(lacking) = needed.find(|it| !profile.as_ref().is_some_and(|profile| profile.may(*it))) {
                return Err(refusal(403, &format!("{user} lacks the permission {lacking}")));
            }
        }
        let kind = match (callee.one_user(), &callee.group) {
            (Some((kind, _)), _) => kind,
            _ if client.is_in_chat => CallKind::Chat,
            (_, Some(group)) if group.is_of_private_call() => CallKind::Private,
            (_, Some(group)) if !is_adhoc => {
                directory.group(group).await.map_err(failed)?.map_or(CallKind::Prearranged, |group| group.call_kind())
            }
            _ => CallKind::Adhoc,
        };
        let mut invite = client.request("INVITE");
        let mut info = Info::new()
            .calling_user_id(user)
            .client_id(tocsin_http::digest([user.as_str()]).urn().to_string().as_str());
        (info.request_uri, info.criteria) = (callee.group.as_ref().map(Into::into), callee.criteria.clone());
        info.called_functional_alias.clone_from(&client.called_alias);
        info.session_type = kind.session_type().map(Into::into);
        let is_new = client.dialog.remote.tag.is_empty() && !client.dialog.target.ends_with(SOCKET_HOST);
        info.adhoc_alert_group_ind = (is_adhoc && is_new && callee.group.is_some()).then_some(true);
        info = callee.urgency.indicate_for(info, true, kind);
        info.alert_ind = info.emergency_ind.map(|_| callee.alert);
        info.ambient_listening_type = (kind == CallKind::AmbientListening).then(|| "remote-init".into());
        let users = callee.one_user().map_or(&callee.users[..], |(_, user)| std::slice::from_ref(user));
        let list = (!users.is_empty()).then(|| Part::from(&ResourceList::of(users)));
        invite.request.parts = [client.sdp(None).map_err(failed)?, Part::from(&info)].into_iter().chain(list).collect();
        invite.request = (invite.request.with_header("Accept-Contact", feature::ACCEPT_MCPTT))
            .with_header("Accept-Contact", feature::ACCEPT_ICSI)
            .with_header("P-Asserted-Service", feature::ICSI)
            .with_header("Session-Expires", SESSION_SECONDS.to_string())
            .with_header("Resource-Priority", directory.service.resource_priority(callee.urgency));
        Ok(invite)
    }

    /// The control room is told of an alert that a partner has taken from a radio user.
    pub async fn send_invite(&self, invite: &FromSocket) -> SipResponse {
        let (at, response) = (tocsin_runtime::unix_micros(), self.sockets.send(invite).await);
        if invite.user.is_none() && response.is_success() {
            let parts = invite.request.parts.iter().map(|part| (part.content_type.as_str(), part.content.as_slice()));
            let info =
                Bodies::read(parts).ok().and_then(|bodies| bodies.info).filter(|info| info.alert_ind == Some(true));
            let alert =
                info.and_then(|info| AlertElsewhere::of(info.requested_group()?, &info, at, "radio", Sighting::Sent));
            alert.into_iter().for_each(|alert| alert.report(&self.sockets.bus));
        }
        response
    }
}
