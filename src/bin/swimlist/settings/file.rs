//! Settings from a TOML file.

use std::path::Path;

use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde_json::Value;
use toml::de::{DeTable, DeValue};

use super::catalog::{self, Kind, STORE_PREFIX};
use super::{Settings, Source, value};
use crate::failure::Failure;
use crate::files;

struct File<'a> {
    path: &'a Path,
    text: &'a str,
}

impl File<'_> {
    /// `PATH:LINE:COLUMN`. Messages never quote the line, which may hold a key.
    fn place(&self, offset: usize) -> String {
        let before: &str = self.text.get(..offset).unwrap_or(self.text);
        let line: usize = before.split('\n').count();
        let column: usize = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
        format!("{}:{line}:{column}", self.path.display())
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Failure {
        let offset: usize = error.span().map_or(0, |span| span.start);
        let start: usize = self.text.get(..offset).and_then(|text| text.rfind('\n')).unwrap_or(0);
        let line: &str = self.text[start..].trim_start_matches('\n').lines().next().unwrap_or("");
        let hint: &str = if line.contains(['“', '”', '‘', '’']) {
            "; the line has curly quotes, and TOML takes only straight ones"
        } else if line.contains(|c: char| !c.is_ascii() && c.is_whitespace()) {
            "; the line has a no-break space or the like, and TOML takes only plain ones"
        } else {
            ""
        };
        Failure::Usage(format!("{}: {}{hint}", self.place(offset), error.message()))
    }
}

impl Settings {
    pub(crate) fn read_file(&mut self, path: &Path) -> Result<(), Failure> {
        let text: String = files::read(path)?;
        let file = File { path, text: &text };
        let table = DeTable::parse(&text).map_err(|error| file.syntax_error(&error))?;
        self.read_table(&file, "", table.get_ref())
    }

    fn read_table(&mut self, file: &File, prefix: &str, table: &DeTable) -> Result<(), Failure> {
        for (name, item) in table {
            let key: String = format!("{prefix}{}", name.get_ref());
            let place: String = file.place(name.span().start);
            if let (DeValue::Table(inner), "store") = (item.get_ref(), key.as_str()) {
                self.read_table(file, STORE_PREFIX, inner)?;
                continue;
            }
            let Some(setting) = catalog::all().find(|setting| setting.key() == key) else {
                return Err(Failure::at(&place, unknown(&key, item.get_ref())));
            };
            let value = match (setting.kind(), item.get_ref().as_str(), file.path.parent()) {
                (Kind::Path, Some(path), Some(dir)) => Ok(dir.join(path).to_string_lossy().into()),
                _ => Value::deserialize(item.clone().into_deserializer())
                    .map_err(|error| error.message().to_owned()),
            };
            self.set(setting, value, Source::File, format!("{place}: {key}"))?;
        }
        Ok(())
    }
}

fn unknown(key: &str, item: &DeValue) -> String {
    if item.is_table() {
        return format!("unknown table [{key}]; the only tables are [store] and [tags]");
    }
    // A setting may also be spelled well and stand on the wrong side of the `[store]` line.
    let spellings = catalog::all().flat_map(|setting| {
        let names = setting.names().map(str::to_owned);
        let moved: String = match setting.key().strip_prefix(STORE_PREFIX) {
            Some(bare) => bare.to_owned(),
            None => format!("{STORE_PREFIX}{}", setting.key()),
        };
        names.chain([moved]).map(|spelling| (spelling, setting.key()))
    });
    let meant: &str = value::nearest(key, spellings).0;
    let misplaced: bool = key.starts_with(STORE_PREFIX) && !meant.starts_with(STORE_PREFIX);
    let hint: &str = if misplaced { ", above [store]" } else { "" };
    format!("unknown setting `{key}`; did you mean `{meant}`{hint}?")
}
