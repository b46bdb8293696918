//! Checks that the members of two lists can talk to each other.

use crate::error::Cause;
use crate::member::{Record, VersionRange, Versions};

/// How many different sets of versions a cluster may have. A real one has two or three during an
/// upgrade, and the bound keeps the check linear in the number of members.
const MAX_VERSION_KINDS: usize = 64;

/// The delegate versions that Serf's agents understand.
const SERF_RANGE: (u8, u8) = (2, 5);
const SERF_HINT: &str =
    "; in a Serf cluster, every swimlist node needs `--serf` or `SerfConfig::shared`";

/// One member for each different set of versions so far.
#[derive(Debug, Default)]
pub(super) struct VersionCheck(Vec<(Versions, Record)>);

impl VersionCheck {
    /// Every member must speak versions that every member understands.
    pub(super) fn add(&mut self, record: &Record) -> Result<(), Cause> {
        let versions = Versions { extension: Versions::NO_EXTENSION, ..record.versions() };
        if self.0.iter().any(|(known, _)| *known == versions) {
            return Ok(());
        }
        self.0.push((versions, record.clone()));
        for (other_versions, other) in &self.0 {
            check_pair((record, versions), (other, *other_versions))?;
            check_pair((other, *other_versions), (record, versions))?;
        }
        if self.0.len() > MAX_VERSION_KINDS {
            return Err(Cause::Version(format!(
                "over {MAX_VERSION_KINDS} different sets of versions"
            )));
        }
        Ok(())
    }
}

fn check_pair(
    (speaker, speaks): (&Record, Versions),
    (hearer, hears): (&Record, Versions),
) -> Result<(), Cause> {
    let layers = [
        ("protocol", speaks.protocol, hears.protocol),
        ("delegate", speaks.delegate, hears.delegate),
    ];
    for (layer, VersionRange { current, .. }, VersionRange { min, max, .. }) in layers {
        if !(min..=max).contains(&current) {
            let (speaker, hearer) = (speaker.name(), hearer.name());
            let ranges = [speaks.delegate, hears.delegate].map(|range| (range.min, range.max));
            let lacks_serf = ranges.contains(&SERF_RANGE) && ranges.contains(&(0, 0));
            let hint: &str = if lacks_serf { SERF_HINT } else { "" };
            return Err(Cause::Version(format!(
                "{speaker:?} speaks {layer} version {current}, and {hearer:?} understands {min} to {max}{hint}"
            )));
        }
    }
    Ok(())
}
