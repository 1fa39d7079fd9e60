//! What the client port takes from files that can change while the node runs.

use super::{accounts::Accounts, config::Config, error::Error, tls::Tls};
use crate::input;

pub struct Credentials {
    pub accounts: Accounts,
    pub tls: Option<Tls>,
}

impl Credentials {
    /// Reads the files that `config` names.
    pub fn load(config: &Config) -> Result<Self, Error> {
        let users = config.users_file.as_deref().map(input::read_users).transpose()?;
        Ok(Self {
            accounts: Accounts::new(config.token.clone(), users.unwrap_or_default()),
            tls: Tls::load(config)?,
        })
    }
}
