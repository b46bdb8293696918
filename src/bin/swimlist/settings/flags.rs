//! Settings from the command line.

use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint};

use super::catalog::{self, GROUPS, Kind, Setting};
use super::{Settings, Source, value};
use crate::api;
use crate::failure::Failure;

/// The texts of each flag that was given.
#[derive(Debug, Default)]
pub(crate) struct Flags(Vec<(&'static Setting, Vec<String>)>);

impl Settings {
    pub(crate) fn read_flags(&mut self, flags: &Flags) -> Result<(), Failure> {
        flags.0.iter().try_for_each(|(setting, texts)| {
            let place: String = format!("--{}", setting.flags().next().unwrap_or_default());
            let value = match setting.kind() {
                Kind::Pairs => value::pairs(texts.iter().map(String::as_str)),
                kind => value::parse(kind, &texts.join(",")),
            };
            self.set(setting, value, Source::Flag, place)
        })
    }
}

fn has_flag(setting: &&Setting) -> bool {
    setting.kind() != Kind::Secret
}

fn arg(setting: &Setting) -> Arg {
    let Setting(key, kind, help) = *setting;
    let mut flags = setting.flags();
    let arg = Arg::new(key).long(flags.next().unwrap_or_default()).aliases(flags).help(help);
    match kind {
        Kind::Text(word) if key == "http" => {
            arg.value_name(word).num_args(0..=1).default_missing_value(api::DEFAULT_ADDR)
        }
        Kind::Text(word) => arg.value_name(word),
        Kind::List(word) => arg.value_name(word).action(ArgAction::Append),
        Kind::Pairs => arg.value_name("KEY=VALUE").action(ArgAction::Append),
        Kind::Choice(words) => {
            arg.value_name("NAME").value_parser(PossibleValuesParser::new(words))
        }
        Kind::Path => arg.value_name("PATH").value_hint(ValueHint::FilePath),
        Kind::Number => arg.value_name("N"),
        Kind::Switch => arg.value_name("BOOL").num_args(0..=1).default_missing_value("true"),
        Kind::Versions => arg.value_name("MIN,MAX,CUR"),
        Kind::Secret => unreachable!("a secret has no flag"),
    }
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        command.args(GROUPS.iter().flat_map(|group| {
            let settings = group.settings.iter().filter(has_flag);
            settings.map(|setting| arg(setting).help_heading(group.heading))
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Flags::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Flags, clap::Error> {
        let given = catalog::all().filter(has_flag).filter_map(|setting| {
            Some((setting, matches.get_many(setting.key())?.cloned().collect()))
        });
        Ok(Flags(given.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.extend(Flags::from_arg_matches(matches)?.0);
        Ok(())
    }
}
