//! Lays the config file and `RUMORD_*` variables under the flags, by making them the flags'
//! defaults. So each setting has one name, one parser and one help text.

use std::{collections::BTreeMap, env, error::Error, ffi::OsString, path::Path};

use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches, ValueHint};
use toml::de::{DeTable, DeValue};

use super::Args;
use crate::{
    cli::{Cli, terminal},
    input::{self, LineError},
};

const VARIABLE_PREFIX: &str = "RUMORD_";
/// Flags that make no sense as settings.
const ONLY_FLAGS: [&str; 2] = ["config", "check"];
/// Flags that take an address, and can be switched on and off too.
const LISTENERS: [&str; 2] = ["client", "http"];
/// How alike two names must be for one to pass as a slip of the other.
const LIKENESS: f64 = 0.6;

/// Values by the ids of their flags.
type Defaults = BTreeMap<clap::Id, Vec<OsString>>;

/// Parses the process's arguments again, on top of the variables and the file. Also returns a
/// table of the settings in force.
pub(super) fn apply(config: Option<&Path>) -> Result<(Args, String), String> {
    let flags = Flags::new();
    let mut defaults = match config {
        Some(path) => input::read_file("config file", path, |text| {
            flags.read_toml(text, path.parent().unwrap_or(path))
        })?,
        None => Defaults::new(),
    };
    defaults.extend(flags.read_variables()?);
    let with_defaults = |node: Command| {
        let set = |node: Command, (id, values): (clap::Id, Vec<OsString>)| {
            node.mut_arg(id, |flag| flag.default_values(values))
        };
        defaults.into_iter().fold(node, set)
    };
    let matches = Cli::command().mut_subcommand("node", with_defaults).get_matches();
    let matches = matches.subcommand_matches("node").unwrap_or(&matches);
    let rows = flags.settings().filter_map(|(name, flag)| {
        let values: Vec<_> =
            matches.get_raw(flag.get_id().as_str())?.map(|value| value.to_string_lossy()).collect();
        Some(vec![name.to_owned(), values.join(",")])
    });
    let args = Args::from_arg_matches(matches).map_err(|error| error.to_string())?;
    Ok((args, terminal::table(&["SETTING", "VALUE"], rows)))
}

struct Flags(Command);

impl Flags {
    fn new() -> Self {
        Self(<Args as clap::Args>::augment_args(Command::new("node").no_binary_name(true)))
    }

    fn settings(&self) -> impl Iterator<Item = (&str, &Arg)> {
        self.0
            .get_arguments()
            .filter_map(|flag| Some((flag.get_long()?, flag)))
            .filter(|(name, _)| !ONLY_FLAGS.contains(name))
    }

    /// The flag of this name in any letter case, or else the name that was probably meant.
    fn find(&self, name: &str) -> Result<&Arg, Option<&str>> {
        let name = name.to_lowercase().replace('_', "-");
        if let Some((_, flag)) = self.settings().find(|(long, _)| *long == name) {
            return Ok(flag);
        }
        let likeness = |long: &str| match long.strip_suffix("-file") == Some(name.trim_end_matches('s')) {
            true => 1.0,
            false => strsim::normalized_damerau_levenshtein(long, &name),
        };
        let closest =
            self.settings().map(|(long, _)| long).max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        Err(closest.filter(|long| likeness(long) >= LIKENESS))
    }

    /// Runs a value through its flag's parser.
    fn check(&self, flag: &Arg, value: &str) -> Result<OsString, String> {
        if matches!(flag.get_action(), ArgAction::SetTrue) {
            return match value.to_lowercase().as_str() {
                "true" | "yes" | "on" | "1" => Ok("true".into()),
                "false" | "no" | "off" | "0" => Ok("false".into()),
                _ => Err(format!("bad value {value:?}: expected true or false")),
            };
        }
        let argument = format!("--{}={value}", flag.get_long().unwrap_or_default());
        let Err(error) = self.0.clone().try_get_matches_from([argument]) else { return Ok(value.into()) };
        let choices: Vec<_> =
            flag.get_possible_values().iter().map(|choice| choice.get_name().to_owned()).collect();
        Err(match error.source() {
            Some(cause) if cause.is::<std::num::ParseIntError>() => {
                format!("bad value {value:?}: expected a whole number")
            }
            Some(cause) => format!("bad value {value:?}: {cause}"),
            None if choices.is_empty() => format!("bad value {value:?}"),
            None => format!("bad value {value:?}: expected one of {}", choices.join(", ")),
        })
    }

    fn read_variables(&self) -> Result<Defaults, String> {
        let mut defaults = Defaults::new();
        for (variable, value) in env::vars_os().filter(|(_, value)| !value.is_empty()) {
            let variable = variable.to_string_lossy();
            let Some(name) = variable.strip_prefix(VARIABLE_PREFIX) else { continue };
            match self.find(name) {
                Ok(flag) => {
                    let text = value.to_str().ok_or_else(|| format!("{variable} is not UTF-8"))?;
                    let value =
                        self.check(flag, text.trim()).map_err(|fault| format!("{variable}: {fault}"))?;
                    defaults.insert(flag.get_id().clone(), vec![value]);
                }
                Err(Some(meant)) => {
                    let meant = meant.to_uppercase().replace('-', "_");
                    terminal::note(&format!(
                        "warning: ignoring {variable}; did you mean {VARIABLE_PREFIX}{meant}?"
                    ));
                }
                // Kubernetes sets RUMORD_SERVICE_HOST and the like for a service of that name.
                Err(None) => {}
            }
        }
        Ok(defaults)
    }

    fn read_toml(&self, text: &str, base: &Path) -> Result<Defaults, LineError> {
        // Text that is pasted from a web page has no-break spaces, which nobody can see.
        let text = &text.replace('\u{a0}', " ");
        let line_at =
            |offset: usize| Some(text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1);
        let table = DeTable::parse(text).map_err(|error| {
            let fault = format!("{}; each setting is written once, as in retain = \"5m\"", error.message());
            LineError(error.span().and_then(|span| line_at(span.start)), fault)
        })?;
        let mut entries: Vec<_> = table.get_ref().iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut defaults = Defaults::new();
        for (key, value) in entries {
            let (name, line) = (key.get_ref(), line_at(key.span().start));
            let flag = self.find(name).map_err(|meant| match meant {
                _ if value.get_ref().is_table() => format!("the file has no sections; remove [{name}]"),
                Some(meant) => format!("unknown key {name:?}; did you mean {meant:?}?"),
                None => format!("unknown key {name:?}; the keys are the flags of `rumord node --help`"),
            });
            let flag = flag.map_err(|fault| LineError(line, fault))?;
            let items = match value.get_ref() {
                DeValue::Array(items) if matches!(flag.get_action(), ArgAction::Append) => {
                    items.iter().collect()
                }
                _ => vec![value],
            };
            let values = items.into_iter().map(|item| {
                self.read_value(flag, item.get_ref(), base)
                    .map_err(|fault| LineError(line_at(item.span().start), format!("{name}: {fault}")))
            });
            if defaults.insert(flag.get_id().clone(), values.collect::<Result<_, _>>()?).is_some() {
                return Err(LineError(line, format!("{name:?} is set twice, in two spellings; keep one")));
            }
        }
        Ok(defaults)
    }

    fn read_value(&self, flag: &Arg, value: &DeValue, base: &Path) -> Result<OsString, String> {
        let text = match value {
            DeValue::String(text) => text.trim().to_owned(),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Boolean(truth) if LISTENERS.contains(&flag.get_id().as_str()) => truth.to_string(),
            // As a name, `bind = false` would only fail later and obscurely.
            DeValue::Boolean(_) if flag.get_action().takes_values() => {
                return Err(
                    "expected a text in quotes, not true or false; to leave it unset, remove the line".into(),
                );
            }
            DeValue::Boolean(truth) => truth.to_string(),
            other => return Err(format!("expected a single value, not this {}", other.type_str())),
        };
        input::check_decoded(&text)?;
        let value = self.check(flag, &text)?;
        Ok(match flag.get_value_hint() {
            ValueHint::FilePath | ValueHint::DirPath => input::locate(base, value.as_ref()).into(),
            _ => value,
        })
    }
}
