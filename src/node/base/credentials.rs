//! Who may use the client port, and the certificate that the node shows them.

use std::{path::Path, sync::Arc};

use rustls::{ServerConfig, server::WebPkiClientVerifier};

use super::{config::Config, error::Error, token::Token};
use crate::input;

/// What a client has offered, hashed. It is kept, to be checked again when the files change.
#[derive(Default)]
pub struct Login {
    token: Option<Token>,
    user: Option<Token>,
}

impl Login {
    pub fn new(token: Option<String>, user: Option<String>, password: Option<String>) -> Self {
        let user = user.zip(password).map(|(user, password)| hash_user(&user, &password));
        Self { token: token.as_deref().map(Token::new), user }
    }
}

fn hash_user(user: &str, password: &str) -> Token {
    Token::new(&format!("{}:{user}{password}", user.len()))
}

#[derive(Default)]
pub struct Credentials {
    token: Option<Token>,
    users: Vec<Token>,
    pub tls: Option<Arc<ServerConfig>>,
    pub needs_certificate: bool,
}

impl Credentials {
    /// Reads the files that `config` names.
    pub fn load(config: &Config) -> Result<Self, Error> {
        let users = config
            .users_file
            .as_ref()
            .map(|path| input::read_secret_file("users file", path, input::parse_users));
        let users = users.transpose()?.unwrap_or_default();
        let tls = config.tls_cert.as_deref().zip(config.tls_key.as_deref());
        let tls = tls.map(|(cert, key)| load_tls(cert, key, config.tls_ca.as_deref()));
        Ok(Self {
            token: config.token.clone(),
            users: users.iter().map(|(user, password)| hash_user(user, password)).collect(),
            tls: tls.transpose()?.map(Arc::new),
            needs_certificate: config.tls_ca.is_some(),
        })
    }

    pub fn needs_login(&self) -> bool {
        self.token.is_some() || !self.users.is_empty()
    }

    /// With both a token and users, either will do.
    pub fn admits(&self, login: &Login) -> bool {
        !self.needs_login()
            || (self.token.is_some() && login.token == self.token)
            || login.user.as_ref().is_some_and(|user| self.users.contains(user))
    }
}

fn load_tls(cert: &Path, key: &Path, ca: Option<&Path>) -> Result<ServerConfig, Error> {
    let (chain, secret) = (input::read_certificates("--tls-cert", cert)?, input::read_private_key(key)?);
    let provider = input::crypto_provider();
    let verifier = match ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(ca) => {
            WebPkiClientVerifier::builder_with_provider(input::read_authorities(ca)?.into(), provider.clone())
                .build()
                .map_err(|error| Error::Config(format!("--tls-ca {} is unusable: {error}", ca.display())))?
        }
    };
    ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, secret))
        .map_err(|error| Error::Config(input::describe_key_fault(cert, key, &error)))
}
