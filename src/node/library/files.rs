//! A node's settings and keys, from where `rumord node` takes them.

use std::{env, path::Path};

use crate::{
    input,
    node::{
        base::{Config, Error},
        setup::Draft,
    },
    wire::Key,
};

impl Config {
    /// Reads a config file of `rumord node`, and the key, token and peers files that it names. Host names of the node's own
    /// addresses are resolved, so this can block on DNS.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("rumord.toml");
    /// std::fs::write(&path, "order = 'causal'\njoin = ['web-1', 'web-2']")?;
    /// let config = rumord::Config::from_file(&path)?;
    /// assert_eq!((config.order, config.join.len()), (rumord::Order::Causal, 2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_layers(Some(path.as_ref()), false)
    }

    /// Reads the `RUMORD_*` variables, over the file that `RUMORD_CONFIG` names, if it names one.
    pub fn from_env() -> Result<Self, Error> {
        Self::from_layers(Draft::config_file_of_environment()?.as_deref(), true)
    }

    /// Reads the `RUMORD_*` variables over this file, as `rumord node --config` does.
    pub fn from_file_and_env(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_layers(Some(path.as_ref()), true)
    }

    fn from_layers(file: Option<&Path>, has_variables: bool) -> Result<Self, Error> {
        let mut draft = Draft::default();
        file.into_iter().try_for_each(|path| draft.read_file(path))?;
        if has_variables {
            draft.read_variables(env::vars_os())?;
        }
        draft.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        draft.to_config()
    }
}

impl Key {
    /// Reads a key file, such as `rumord keygen` writes, for [`Config::keys`]. During a rotation it holds several keys.
    pub fn load(path: impl AsRef<Path>) -> Result<Vec<Self>, Error> {
        Ok(input::read_keys(path.as_ref())?)
    }
}
