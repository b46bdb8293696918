//! Gathers settings from a file, variables and flags, and remembers where each one came from.
//!
//! Values meet as JSON, and the library's own `Deserialize` gives them their meaning.

mod catalog;
mod environment;
mod file;
mod flags;
mod transport;
mod value;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use swimlist::serf::SerfConfig;
use swimlist::store::StoreConfig;
use swimlist::{Config, Error, Key};

pub(crate) use environment::CONFIG_VARIABLE;
pub(crate) use flags::Flags;

use self::catalog::{GROUPS, Kind, Reader, STORE_PREFIX, Setting};
use crate::failure::Failure;
use crate::files;
use crate::key_file::KeyFile;
use crate::node::Parts;
use crate::secrets::{self, Token};

/// In rising precedence.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    File,
    Variable,
    Flag,
}

#[derive(Clone)]
struct Entry {
    value: Value,
    source: Source,
    /// The flag, the variable, or the line of the file.
    place: String,
}

impl Entry {
    fn blame(&self, reason: impl Display) -> Failure {
        Failure::at(&self.place, reason)
    }
}

/// The settings that were given, by key. Of two for one key, the one read later stands.
#[derive(Clone, Default)]
pub(crate) struct Settings(BTreeMap<&'static str, Entry>);

impl Settings {
    fn set(
        &mut self,
        setting: &Setting,
        value: Result<Value, String>,
        source: Source,
        place: String,
    ) -> Result<(), Failure> {
        let mut value: Value = value
            .and_then(|value| match (setting.kind(), value.as_str()) {
                (Kind::Choice(words), Some(word)) if !words.contains(&word) => {
                    Err(value::not_one_of(word, words))
                }
                _ => Ok(value),
            })
            .map_err(|reason| Failure::at(&place, reason))?;
        if let (Kind::Pairs, Some(later)) = (setting.kind(), value.as_object_mut()) {
            let earlier = self.0.get(setting.key()).and_then(|entry| entry.value.as_object());
            for (key, value) in earlier.into_iter().flatten() {
                later.entry(key).or_insert_with(|| value.clone());
            }
        }
        self.0.insert(setting.key(), Entry { value, source, place });
        Ok(())
    }

    /// Puts a preset in place of whichever was given.
    pub(crate) fn force_preset(&mut self, name: &str) {
        let entry = Entry { value: name.into(), source: Source::Flag, place: "preset".to_owned() };
        self.0.insert("preset", entry);
    }

    pub(crate) fn forget(&mut self, keys: &[&str]) {
        self.0.retain(|key, _| !keys.contains(key));
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Failure> {
        let read = |entry: &Entry| T::deserialize(&entry.value).map_err(|error| entry.blame(error));
        self.0.get(key).map(read).transpose()
    }

    /// The keys of the settings that are not the same in `other`.
    pub(crate) fn differences(&self, other: &Settings) -> Vec<&'static str> {
        let differs = |key: &&str| {
            self.0.get(key).map(|it| &it.value) != other.0.get(key).map(|it| &it.value)
        };
        catalog::all().map(Setting::key).filter(differs).collect()
    }

    /// All that a node is started from, validated.
    pub(crate) fn parts(&self) -> Result<Parts, Failure> {
        Ok(Parts {
            config: self.config()?,
            tcp: self.tcp_config()?,
            store: self.store_config()?,
            serf: self.serf_config()?,
            key_file: self.key_file()?,
        })
    }

    /// The encryption keys, the primary first.
    pub(crate) fn keys(&self) -> Result<Vec<Key>, Failure> {
        match self.secret("keys", "key_file")? {
            Some(Secret::Text { text, place }) => {
                secrets::parse_keys(&text).map_err(|why| Failure::at(&place, why))
            }
            Some(Secret::Other(entry)) => {
                let _is_well_formed: Config = self.assemble(Reader::Node, &[])?;
                let texts: Vec<String> = self.get("keys")?.unwrap_or_default();
                texts.iter().map(|text| text.parse().map_err(|why| entry.blame(why))).collect()
            }
            None => Ok(Vec::new()),
        }
    }

    /// The node's settings, validated.
    pub(crate) fn config(&self) -> Result<Config, Failure> {
        let config: Config = self.assemble::<Config>(Reader::Node, &["keys"])?.keys(self.keys()?);
        config.validate().map_err(|error| self.explain(error))?;
        Ok(config)
    }

    /// The store's settings, unless the node goes without the wire extensions that a store needs.
    pub(crate) fn store_config(&self) -> Result<Option<StoreConfig>, Failure> {
        let config: StoreConfig = self.assemble(Reader::Store, &[])?;
        Ok(self.get("wire_extensions")?.unwrap_or(true).then_some(config))
    }

    /// The settings for events, queries and coordinates. On a named channel they too need the wire
    /// extensions.
    pub(crate) fn serf_config(&self) -> Result<Option<SerfConfig>, Failure> {
        let config: SerfConfig = match (self.get("serf")?, self.get("wire_extensions")?) {
            (Some(true), _) => SerfConfig::shared(),
            (_, Some(false)) => return Ok(None),
            _ => SerfConfig::named(),
        };
        let config = config.coordinates(self.get("coordinates")?.unwrap_or(true));
        Ok(Some(match self.key_file()? {
            Some(file) => config.save_keys(move |keys| file.save(keys)),
            None => config,
        }))
    }

    /// The file that the keys come from, if they come from one.
    pub(crate) fn key_file(&self) -> Result<Option<KeyFile>, Failure> {
        let source = |key: &str| self.0.get(key).map(|entry| entry.source);
        Ok(self.get("key_file")?.filter(|_| source("key_file") > source("keys")).map(KeyFile))
    }

    /// The token of a control API at `addr`.
    pub(crate) fn token(&self, addr: SocketAddr) -> Result<Option<Token>, Failure> {
        match self.secret("token", "token_file")? {
            Some(Secret::Text { text, place }) => {
                Token::parse(&text).map(Some).map_err(|why| Failure::at(&place, why))
            }
            Some(Secret::Other(entry)) => Err(entry.blame("put the token in quotes")),
            None if addr.ip().to_canonical().is_loopback() => Ok(None),
            None => Err(Failure::at(
                self.0.get("http").map_or("http", |entry| &entry.place),
                format_args!(
                    "{addr} is not a loopback address, so the control API needs a bearer token; \
                     set SWIMLIST_TOKEN or --token-file"
                ),
            )),
        }
    }

    /// Adds the place to an error about a setting.
    pub(crate) fn explain(&self, error: Error) -> Failure {
        match &error {
            Error::InvalidConfig { field, reason, .. } if self.0.contains_key(field) => {
                self.0[field].blame(reason)
            }
            _ => error.into(),
        }
    }

    /// Deserializes one reader's settings: first each alone, so that an error has a place.
    fn assemble<T: DeserializeOwned>(&self, reader: Reader, skip: &[&str]) -> Result<T, Failure> {
        let groups = GROUPS.iter().filter(|group| group.reader == reader);
        let mut all = serde_json::Map::new();
        for setting in groups.flat_map(|group| group.settings) {
            let key: &str = setting.key();
            let Some(entry) = self.0.get(key).filter(|_| !skip.contains(&key)) else { continue };
            let field: &str = key.strip_prefix(STORE_PREFIX).unwrap_or(key);
            T::deserialize(serde_json::json!({ field: entry.value }))
                .map_err(|error| entry.blame(hint(setting.kind(), &entry.value, &error)))?;
            all.insert(field.to_owned(), entry.value.clone());
        }
        Deserialize::deserialize(all).map_err(|error| Failure::Usage(error.to_string()))
    }

    /// A secret that is given either in place or in a file, whichever has precedence.
    fn secret(&self, key: &str, file_key: &str) -> Result<Option<Secret<'_>>, Failure> {
        let (direct, file) = (self.0.get(key), self.0.get(file_key));
        let source = |entry: Option<&Entry>| entry.map(|entry| entry.source);
        match (direct, file) {
            (Some(direct), Some(file)) if direct.source == file.source => {
                Err(file.blame(format_args!("{} is set too; keep one", direct.place)))
            }
            (_, Some(entry)) if source(file) > source(direct) => {
                let place: String = self.get(file_key)?.unwrap_or_default();
                let text = files::read(Path::new(&place)).map_err(|error| entry.blame(error))?;
                Ok(Some(Secret::Text { text, place }))
            }
            _ => Ok(direct.map(|entry| match entry.value.as_str() {
                Some(text) => Secret::Text { text: text.to_owned(), place: entry.place.clone() },
                None => Secret::Other(entry),
            })),
        }
    }
}

enum Secret<'a> {
    Text {
        text: String,
        place: String,
    },
    /// Something else that TOML can hold, such as a list.
    Other(&'a Entry),
}

/// Says what was expected in an operator's words, where serde would name a Rust type.
fn hint(kind: Kind, value: &Value, error: &serde_json::Error) -> String {
    match kind {
        // The library's own range checks name the setting, and say it well.
        _ if error.to_string().starts_with('`') => error.to_string(),
        catalog::ADDRESS => format!("{value} is not IP:PORT, such as 127.0.0.1:7946 or [::1]:7946"),
        Kind::Number if value.is_u64() => format!("{value} is too large"),
        Kind::Number => format!("{value} is not a whole number from 0 up, without quotes"),
        Kind::Switch => format!("{value} is not true or false, without quotes"),
        Kind::Pairs => format!("{value} is not a table of strings, such as {{ port = \"80\" }}"),
        Kind::List(_) => format!("{value} is not a list of strings, such as [\"a\", \"b\"]"),
        _ => error.to_string(),
    }
}
