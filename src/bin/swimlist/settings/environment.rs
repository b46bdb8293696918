//! Settings from `SWIMLIST_*` variables.

use std::env;

use super::catalog::{self, Setting};
use super::{Settings, Source, value};
use crate::failure::Failure;

/// Names the file of settings, so it is not a setting itself.
pub(crate) const CONFIG_VARIABLE: &str = "SWIMLIST_CONFIG";

/// A name this few edits from a valid one is a typing mistake. Others get only a warning, because
/// Kubernetes sets the likes of `SWIMLIST_SERVICE_HOST` for a service named swimlist.
const TYPO_DISTANCE: usize = 2;

impl Settings {
    pub(crate) fn read_environment(&mut self) -> Result<(), Failure> {
        for (name, text) in env::vars_os() {
            let name: String = name.to_string_lossy().into_owned();
            if !name.starts_with("SWIMLIST_") || name == CONFIG_VARIABLE {
                continue;
            }
            let is_named = |setting: &&Setting| setting.variables().any(|known| known == name);
            let Some(setting) = catalog::all().find(is_named) else {
                unknown(&name)?;
                continue;
            };
            let text: Result<&str, String> = text.to_str().ok_or_else(|| "it is not UTF-8".into());
            // A file of variables with CRLF line ends leaves the CR on each.
            let value =
                text.and_then(|text| value::parse(setting.kind(), text.trim_end_matches('\r')));
            self.set(setting, value, Source::Variable, name)?;
        }
        Ok(())
    }
}

fn unknown(name: &str) -> Result<(), Failure> {
    let known = catalog::all().flat_map(Setting::variables).chain([CONFIG_VARIABLE.to_owned()]);
    let (nearest, distance) = value::nearest(name, known.map(|known| (known.clone(), known)));
    if distance <= TYPO_DISTANCE {
        return Err(Failure::Usage(format!("{name}: unknown variable; did you mean {nearest}?")));
    }
    tracing::warn!(variable = name, nearest, "ignoring an unknown variable");
    Ok(())
}
