//! Writes the running keyring back to the agent's key file.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use swimlist::Key;
use tempfile::NamedTempFile;

use crate::files;

#[derive(Clone, Debug)]
pub(crate) struct KeyFile(pub(crate) PathBuf);

impl KeyFile {
    /// Replaces the keys in the file, so that a crash at any moment leaves the old ones or the new.
    /// Its comments, owner and permissions stay, and so does a symbolic link to it.
    pub(crate) fn save(&self, keys: &[Key]) -> io::Result<()> {
        self.replace(keys)
            .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", self.0.display())))
    }

    fn replace(&self, keys: &[Key]) -> io::Result<()> {
        let path: PathBuf = fs::canonicalize(&self.0)?;
        let (metadata, directory): (_, &Path) =
            (fs::metadata(&path)?, path.parent().unwrap_or(&path));
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let old: String = files::read(&path).unwrap_or_default();
        let comments =
            old.lines().filter(|line| line.trim_start().starts_with('#')).map(str::to_owned);
        let mut new = NamedTempFile::new_in(directory)?;
        comments
            .chain(keys.iter().map(Key::to_base64))
            .try_for_each(|line| writeln!(new, "{line}"))?;
        // Only root can give a file away, and the keys matter more than the owner.
        if let Err(error) = keep_owner(new.as_file(), &metadata) {
            tracing::warn!(%error, path = %path.display(), "the key file gets another owner");
        }
        new.as_file().set_permissions(metadata.permissions())?;
        new.as_file().sync_all()?;
        new.persist(&path)?;
        // Only Unix can open a directory, and only there does a rename need this to last.
        if cfg!(unix) { File::open(directory)?.sync_all() } else { Ok(()) }
    }
}

#[cfg(unix)]
fn keep_owner(new: &File, old: &Metadata) -> io::Result<()> {
    use std::os::unix::fs::{MetadataExt, fchown};

    let now: Metadata = new.metadata()?;
    let if_other = |wanted: u32, has: u32| (wanted != has).then_some(wanted);
    let group = fchown(new, None, if_other(old.gid(), now.gid()));
    fchown(new, if_other(old.uid(), now.uid()), None).and(group)
}

#[cfg(not(unix))]
fn keep_owner(_: &File, _: &Metadata) -> io::Result<()> {
    Ok(())
}
