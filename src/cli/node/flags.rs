//! The flags of `rumord node`, made from the table of settings.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{
    Arg, ArgAction, ArgMatches, Command, ValueHint,
    builder::{PossibleValue, PossibleValuesParser},
    parser::ValueSource,
    value_parser,
};

use crate::{
    Error, input,
    node::{Draft, Form, SETTINGS, Setting, settings},
    wording::Style,
};

#[derive(Clone)]
pub(in crate::cli) struct Args {
    config_flag: Option<PathBuf>,
    pub check: bool,
    /// The settings that are on the command line.
    given: Vec<(&'static Setting, OsString)>,
}

impl Args {
    pub(super) fn config_file(&self) -> Result<Option<PathBuf>, Error> {
        match &self.config_flag {
            Some(path) => Ok(Some(input::locate(Path::new(""), path)?)),
            None => Draft::config_file_of_environment(),
        }
    }

    /// The defaults, and over them in turn the config file, the variables and the flags.
    pub(super) fn draft(&self) -> Result<Draft, Error> {
        let mut draft = Draft::default();
        for (setting, default) in settings().filter_map(|setting| Some((setting, setting.default?))) {
            draft.set(setting, default.as_ref(), Path::new("")).expect("the defaults are valid");
        }
        self.config_file()?.iter().try_for_each(|path| draft.read_file(path))?;
        draft.read_variables(env::vars_os())?;
        for (setting, value) in &self.given {
            draft
                .set(setting, value, Path::new(""))
                .map_err(|fault| Error::Config(format!("--{}: {fault}", setting.name)))?;
            draft.styles.insert(setting.name, Style::Flag);
        }
        draft.config.dialect = draft.dialect().into();
        Ok(draft)
    }
}

fn flag(setting: &'static Setting) -> Arg {
    let flag = Arg::new(setting.name).long(setting.name).help(setting.help);
    if matches!(setting.form, Form::Switch(_)) {
        return flag.action(ArgAction::SetTrue);
    }
    let flag = flag.value_name(setting.value_name).default_value(setting.default);
    // So that a bad value is an error of usage, as for every other command.
    let check =
        |text: &str| Draft::default().set(setting, text.as_ref(), Path::new("")).map(|()| text.to_owned());
    let choice = |&(name, help): &(&'static str, &'static str)| {
        PossibleValue::new(name).help((!help.is_empty()).then_some(help))
    };
    match setting.form {
        Form::Path(_) => {
            let hint = if setting.value_name == "DIR" { ValueHint::DirPath } else { ValueHint::FilePath };
            flag.value_parser(value_parser!(PathBuf)).value_hint(hint)
        }
        Form::List(_) => flag.value_parser(check).action(ArgAction::Append),
        _ if setting.choices.is_empty() => flag.value_parser(check),
        _ => {
            flag.value_parser(PossibleValuesParser::new(setting.choices.iter().map(choice))).ignore_case(true)
        }
    }
}

impl clap::Args for Args {
    fn augment_args(command: Command) -> Command {
        let config = Arg::new("config")
            .long("config")
            .value_name("FILE")
            .value_parser(value_parser!(PathBuf))
            .value_hint(ValueHint::FilePath)
            .help("A TOML file with the names of these flags as its keys");
        let check = Arg::new("check")
            .long("check")
            .action(ArgAction::SetTrue)
            .help("Check the flags, variables and files, print the settings in force, and exit");
        let flags = SETTINGS.into_iter().flat_map(|(heading, settings)| {
            settings.iter().map(move |setting| flag(setting).help_heading(heading))
        });
        command.args([config, check]).args(flags).args_override_self(true).after_help(
            "Each flag is also a variable, such as RUMORD_KEY_FILE, and a key of the config file, such as key-file. \
             Flags win over variables, and variables over the file.",
        )
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Args {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let is_given =
            |setting: &&Setting| matches.value_source(setting.name) == Some(ValueSource::CommandLine);
        let value = |setting: &Setting| {
            Vec::from_iter(matches.get_raw(setting.name).into_iter().flatten()).join(",".as_ref())
        };

        Ok(Self {
            config_flag: matches.get_one("config").cloned(),
            check: matches.get_flag("check"),
            given: settings().filter(is_given).map(|setting| (setting, value(setting))).collect(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|args| *self = args)
    }
}
