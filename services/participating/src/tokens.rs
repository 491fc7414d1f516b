//! Whose an access token is.

use std::sync::Arc;

use anyhow::Result;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::McpttId;

use crate::service::Participating;

/// What is wrong, with the cause in words.
pub enum Unfit {
    Token(String),
    Scope(String),
    User(String),
}

impl Unfit {
    pub fn cause(self) -> String {
        let (Self::Token(cause) | Self::Scope(cause) | Self::User(cause)) = self;
        cause
    }
}

/// The token must have one of the scopes.
pub async fn bearer(
    service: &Participating,
    directory: &View,
    token: &str,
    scopes: &[&str],
) -> Result<Result<Arc<Profile>, Unfit>> {
    let Some(idms) = &service.idms else { return Ok(Err(Unfit::Token("no identity server is configured".into()))) };
    let claims = match idms.check(token).await? {
        Ok(claims) if scopes.iter().any(|scope| claims.has_scope(scope)) => claims,
        Ok(_) => return Ok(Err(Unfit::Scope(format!("the token's scope lacks {}", scopes.join(" or "))))),
        Err(cause) => return Ok(Err(Unfit::Token(cause.into()))),
    };
    let Some(id) = claims.mcptt_id.and_then(|id| id.parse::<McpttId>().ok()) else {
        return Ok(Err(Unfit::Token("the token has no mcptt_id".into())));
    };
    let user =
        directory.user(&id).await?.filter(|user| !user.is_on_radio() && directory.partner_of(&user.id).is_none());
    Ok(match user {
        None => Err(Unfit::User(format!("{id} is not an MCPTT user of this system"))),
        Some(_) if directory.suspended.has(&id) => Err(Unfit::User("the user is suspended".into())),
        Some(user) => Ok(user),
    })
}
