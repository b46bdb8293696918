//! Writes the running keyring back to the agent's key file.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use swimlist::Key;
use tempfile::NamedTempFile;

use crate::{files, secrets};

#[derive(Clone, Debug)]
pub(crate) struct KeyFile(pub(crate) PathBuf);

impl KeyFile {
    /// Replaces the keys in the file. Its comments, owner and permissions stay, and so does a
    /// symbolic link to it.
    pub(crate) fn save(&self, keys: &[Key]) -> io::Result<()> {
        self.write(keys)
            .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", self.0.display())))
    }

    /// Whether the file has just these keys, in this order.
    pub(crate) fn holds(&self, keys: &[Key]) -> bool {
        files::read(&self.0).is_ok_and(|text| secrets::parse_keys(&text).is_ok_and(|it| it == keys))
    }

    fn write(&self, keys: &[Key]) -> io::Result<()> {
        let path: PathBuf = fs::canonicalize(&self.0)?;
        let metadata: Metadata = fs::metadata(&path)?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let old: String = files::read(&path).unwrap_or_default();
        let comments =
            old.lines().filter(|line| line.trim_start().starts_with('#')).map(str::to_owned);
        let text: String =
            comments.chain(keys.iter().map(Key::to_base64)).map(|line| line + "\n").collect();
        // Nothing can be renamed over a file that is a mount of its own, or in a read-only directory.
        replace(&path, &metadata, &text).or_else(|_| overwrite(&path, &metadata, &text))
    }
}

/// A crash at any moment leaves the old file or the new.
fn replace(path: &Path, old: &Metadata, text: &str) -> io::Result<()> {
    let directory: &Path = path.parent().unwrap_or(path);
    let mut new = NamedTempFile::new_in(directory)?;
    new.write_all(text.as_bytes())?;
    let ownership: io::Result<()> = keep_owner(new.as_file(), old);
    new.as_file().set_permissions(old.permissions())?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    // Only root can give a file away, and the keys matter more than the owner.
    if let Err(error) = ownership {
        tracing::warn!(%error, path = %path.display(), "the key file gets another owner");
    }
    // Only Unix can open a directory, and only there does a rename need this to last.
    if cfg!(unix) { File::open(directory)?.sync_all() } else { Ok(()) }
}

/// One write covers all of the old text with the new and blank lines, so the file is never empty.
fn overwrite(path: &Path, old: &Metadata, text: &str) -> io::Result<()> {
    let mut file: File = File::options().write(true).open(path)?;
    let padding: String = "\n".repeat((old.len() as usize).saturating_sub(text.len()));
    file.write_all([text, &padding].concat().as_bytes())?;
    file.set_len(text.len() as u64)?;
    file.sync_all()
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
