//! `tocsin client --from`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use clap::Args;
use tocsin_client::{Config, Login};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// Start as a handset does, from this XCAP root and a login, in place of --user
    #[arg(long, global = true, env = "TOCSIN_CLIENT_XCAP", value_name = "URL")]
    from: Option<String>,
    /// The user's name at the identity server
    #[arg(long, global = true, env = "TOCSIN_CLIENT_LOGIN", value_name = "NAME")]
    login: Option<String>,
    /// Their password there
    #[arg(long, global = true, env = "TOCSIN_CLIENT_LOGIN_PASSWORD", value_name = "PASSWORD", hide_env_values = true)]
    login_password: Option<String>,
    /// What the identity server calls this program [default: tocsin-client]
    #[arg(long, global = true, env = "TOCSIN_CLIENT_LOGIN_CLIENT_ID", value_name = "NAME")]
    login_client_id: Option<String>,
    /// The redirect URI that it has for it [default: http://127.0.0.1/tocsin-client]
    #[arg(long, global = true, env = "TOCSIN_CLIENT_LOGIN_REDIRECT_URI", value_name = "URL")]
    login_redirect_uri: Option<String>,
}

impl Options {
    /// Nothing without `--from`.
    pub async fn config(&self, server: SocketAddr) -> Result<Option<Config>> {
        let Some(root) = &self.from else { return Ok(None) };
        let given = self.login.as_deref().zip(self.login_password.as_deref());
        let (name, password) =
            given.context("--from needs --login, and the password in TOCSIN_CLIENT_LOGIN_PASSWORD")?;
        let mut login = Login::new(name, password);
        login.client_id = self.login_client_id.clone().unwrap_or(login.client_id);
        login.redirect_uri = self.login_redirect_uri.clone().unwrap_or(login.redirect_uri);
        Ok(Some(Config::power_on(root.trim(), login, server).await?))
    }
}
