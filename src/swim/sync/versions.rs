//! Checks that the members of two lists can talk to each other.

use crate::error::Cause;
use crate::member::{Record, VersionRange, Versions};

/// How many different sets of versions a cluster may have. A real one has two or three during an
/// upgrade, and the bound keeps the check linear in the number of members.
const MAX_VERSION_KINDS: usize = 64;

/// Every member must speak versions that every member understands.
pub(super) fn check<'a>(records: impl Iterator<Item = &'a Record>) -> Result<(), Cause> {
    let mut kinds: Vec<(Versions, &Record)> = Vec::new();
    for record in records {
        let versions = Versions { extension: Versions::NO_EXTENSION, ..record.versions() };
        if kinds.iter().any(|(known, _)| *known == versions) {
            continue;
        }
        kinds.push((versions, record));
        for (other_versions, other) in &kinds {
            check_pair((record, versions), (other, *other_versions))?;
            check_pair((other, *other_versions), (record, versions))?;
        }
        if kinds.len() > MAX_VERSION_KINDS {
            return Err(Cause::Version(format!(
                "over {MAX_VERSION_KINDS} different sets of versions"
            )));
        }
    }
    Ok(())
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
            return Err(Cause::Version(format!(
                "{speaker:?} speaks {layer} version {current}, and {hearer:?} understands {min} to {max}"
            )));
        }
    }
    Ok(())
}
