//! Reads the config file and the `RUMORD_*` variables into a draft.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
};

use toml::de::{DeTable, DeValue};

use super::{
    draft::{Draft, Form, Setting},
    table::settings,
};
use crate::{
    input::{self, LineError},
    node::base::Error,
    wording::Style,
};

const VARIABLE_PREFIX: &str = "RUMORD_";
/// How alike two names must be for one to pass as a slip of the other.
const LIKENESS: f64 = 0.6;

/// The setting of this name in any letter case, or else the name that was probably meant.
fn find(name: &str) -> Result<&'static Setting, Option<&'static str>> {
    let name = name.to_lowercase().replace('_', "-");
    settings().find(|setting| setting.name == name).ok_or_else(|| {
        let likeness = |known: &str| match known.strip_suffix("-file") == Some(name.trim_end_matches('s')) {
            true => 1.0,
            false => strsim::normalized_damerau_levenshtein(known, &name),
        };
        let closest =
            settings().map(|setting| setting.name).max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        closest.filter(|known| likeness(known) >= LIKENESS)
    })
}

impl Draft {
    /// The file that `RUMORD_CONFIG` names.
    pub fn config_file_of_environment() -> Result<Option<PathBuf>, Error> {
        let path = env::var_os("RUMORD_CONFIG").filter(|path| !path.is_empty());
        Ok(path.map(|path| input::locate(Path::new(""), path.as_ref())).transpose()?)
    }

    pub fn read_file(&mut self, path: &Path) -> Result<(), Error> {
        Ok(input::read_file("config file", path, |text| self.read_toml(text, path.parent().unwrap_or(path)))?)
    }

    pub fn read_variables(
        &mut self,
        variables: impl Iterator<Item = (OsString, OsString)>,
    ) -> Result<(), Error> {
        for (variable, value) in variables.filter(|(_, value)| !value.is_empty()) {
            let variable = variable.to_string_lossy();
            let Some(name) = variable.strip_prefix(VARIABLE_PREFIX) else { continue };
            match find(name) {
                Ok(setting) => {
                    let text =
                        value.to_str().ok_or_else(|| Error::Config(format!("{variable} is not UTF-8")))?;
                    self.set_text(setting, text.trim(), Path::new(""))
                        .map_err(|fault| Error::Config(format!("{variable}: {fault}")))?;
                    self.styles.insert(setting.name, Style::Variable);
                }
                Err(Some(meant)) => {
                    let meant = meant.to_uppercase().replace('-', "_");
                    self.warnings
                        .push(format!("ignoring {variable}; did you mean {VARIABLE_PREFIX}{meant}?"));
                }
                // Kubernetes sets RUMORD_SERVICE_HOST and the like for a service of that name.
                Err(None) => {}
            }
        }
        Ok(())
    }

    fn set_text(&mut self, setting: &Setting, text: &str, base: &Path) -> Result<(), String> {
        self.set(setting, text.as_ref(), base).map_err(|fault| format!("bad value {text:?}: {fault}"))
    }

    fn read_toml(&mut self, text: &str, base: &Path) -> Result<(), LineError> {
        // Text that is pasted from a web page has no-break spaces, which nobody can see.
        let text = &text.replace('\u{a0}', " ");
        let line_at =
            |offset: usize| Some(text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1);
        let table = DeTable::parse(text).map_err(|error| {
            let fault = format!("{}; each setting is written once, as in retain = \"5m\"", error.message());
            LineError(error.span().and_then(|span| line_at(span.start)), fault)
        })?;
        let (mut entries, mut seen) = (Vec::from_iter(table.get_ref()), Vec::new());
        entries.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in entries {
            let (name, line) = (key.get_ref(), line_at(key.span().start));
            let setting = find(name).map_err(|meant| match meant {
                _ if value.get_ref().is_table() => format!("the file has no sections; remove [{name}]"),
                Some(meant) => format!("unknown key {name:?}; did you mean {meant:?}?"),
                None => format!("unknown key {name:?}; the keys are the flags of `rumord node --help`"),
            });
            let setting = setting.map_err(|fault| LineError(line, fault))?;
            if seen.contains(&setting.name) {
                return Err(LineError(line, format!("{name:?} is set twice, in two spellings; keep one")));
            }
            seen.push(setting.name);
            self.styles.insert(setting.name, Style::Key);

            // Each item is first set alone, so that a fault gets its own line number.
            let items = match (value.get_ref(), &setting.form) {
                (DeValue::Array(items), Form::List(_)) => items.iter().collect(),
                _ => vec![value],
            };
            let texts = items.into_iter().map(|item| {
                let set = as_text(setting, item.get_ref())
                    .and_then(|text| self.set_text(setting, &text, base).map(|()| text));
                set.map_err(|fault| LineError(line_at(item.span().start), format!("{name}: {fault}")))
            });
            let joined = Result::<Vec<_>, _>::from_iter(texts)?.join(",");
            self.set_text(setting, &joined, base).map_err(|fault| LineError(line, fault))?;
        }
        Ok(())
    }
}

fn as_text(setting: &Setting, value: &DeValue) -> Result<String, String> {
    let text = match (value, &setting.form) {
        (DeValue::String(text), _) => text.trim().to_owned(),
        (DeValue::Integer(number), _) => number.to_string(),
        (DeValue::Float(number), _) => number.to_string(),
        (DeValue::Boolean(truth), Form::Switch(_) | Form::Listener(..)) => truth.to_string(),
        // As a name, `bind = false` would only fail later and obscurely.
        (DeValue::Boolean(_), _) => {
            return Err(
                "expected a text in quotes, not true or false; to leave it unset, remove the line".into()
            );
        }
        (other, _) => return Err(format!("expected a single value, not this {}", other.type_str())),
    };
    input::check_decoded(&text).map(|()| text)
}
