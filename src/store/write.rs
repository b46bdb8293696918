//! One write to one key, with its options.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::data::{Kind, Replica};
use super::engine::Engine;
use super::{Info, InfoStore, StoreError};

/// A write that is being put together, from [`InfoStore::write`]. Any of its options goes with any
/// of the four methods that make it.
///
/// ```no_run
/// # use std::time::Duration;
/// # fn example(store: swimlist::InfoStore) -> Result<(), swimlist::store::StoreError> {
/// store.write("presence/web-1").ephemeral().set_typed(&["ada", "grace"])?;
///
/// // The count starts again a minute after its first hit.
/// let window = store.write("hits/web-1").ttl(Duration::from_secs(60)).keep_ttl();
/// let hits: u64 = window.update_typed(|old| old.unwrap_or(0) + 1)?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use = "nothing is written until it is set or updated"]
pub struct Write<'a> {
    store: &'a InfoStore,
    key: Cow<'a, str>,
    kind: Kind,
    ttl: Option<Duration>,
    keeps_ttl: bool,
}

impl InfoStore {
    /// Begins a write to `key`. By default the entry lasts until it is overwritten or removed.
    pub fn write<'a>(&'a self, key: impl Into<Cow<'a, str>>) -> Write<'a> {
        Write { store: self, key: key.into(), kind: Kind::Value, ttl: None, keeps_ttl: false }
    }

    /// Sets `key` on every node, until it is overwritten or removed, or `ttl` has passed. This is
    /// short for [`Write::set`].
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn add_info(
        &self,
        key: impl AsRef<str>,
        value: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        self.write(key.as_ref()).ttl(ttl).set(value)
    }

    /// Like [`add_info`](Self::add_info), for an [ephemeral](Write::ephemeral) entry.
    ///
    /// # Errors
    ///
    /// As for [`Write::set`].
    pub fn add_ephemeral_info(
        &self,
        key: impl AsRef<str>,
        value: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        self.write(key.as_ref()).ttl(ttl).ephemeral().set(value)
    }

    /// Short for [`Write::set_typed`].
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn add_typed<T: Serialize + ?Sized>(
        &self,
        key: impl AsRef<str>,
        value: &T,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        self.write(key.as_ref()).ttl(ttl).set_typed(value)
    }

    /// Short for [`Write::update`].
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn update_info<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<str>,
        ttl: Option<Duration>,
        change: impl FnMut(Option<&Info>) -> V,
    ) -> Result<V, StoreError> {
        self.write(key.as_ref()).ttl(ttl).update(change)
    }

    /// Short for [`Write::update_typed`].
    ///
    /// # Errors
    ///
    /// As for that method.
    pub fn update_typed<T: Serialize + DeserializeOwned>(
        &self,
        key: impl AsRef<str>,
        ttl: Option<Duration>,
        change: impl FnMut(Option<T>) -> T,
    ) -> Result<T, StoreError> {
        self.write(key.as_ref()).ttl(ttl).update_typed(change)
    }
}

impl<'a> Write<'a> {
    /// The entry expires on every node after this time.
    pub fn ttl(self, ttl: impl Into<Option<Duration>>) -> Write<'a> {
        Write { ttl: ttl.into(), ..self }
    }

    /// If this node has an entry under the key, the new one expires when that would have, or never
    /// if that would not. [`ttl`](Self::ttl) then counts only for a key that has no entry.
    pub fn keep_ttl(self) -> Write<'a> {
        Write { keeps_ttl: true, ..self }
    }

    /// The entry vanishes when this node leaves, fails or restarts. If the node was only thought to
    /// have failed, the entry comes back with it.
    ///
    /// Give each node a key of its own. A key has only its latest write, so a shared one would
    /// vanish with its last writer, although the others are still there.
    pub fn ephemeral(self) -> Write<'a> {
        Write { kind: Kind::Ephemeral, ..self }
    }

    /// Writes `value`.
    ///
    /// The write reaches other nodes a moment later, and before this one
    /// [leaves](crate::Memberlist::leave). To be safe from a crash too, [`flush`](InfoStore::flush).
    ///
    /// # Errors
    ///
    /// [`StoreError::OverLimit`], which names the limit; [`StoreError::Detached`];
    /// [`StoreError::Leaving`]; [`StoreError::NameTaken`].
    pub fn set(&self, value: impl AsRef<[u8]>) -> Result<(), StoreError> {
        let value: &[u8] = value.as_ref();
        self.store.with_engine(|engine, replica| self.commit(engine, replica, self.kind, value))?
    }

    /// Writes any serde value. It is stored as msgpack with field names, so a later version of the
    /// type can add fields.
    ///
    /// # Errors
    ///
    /// [`StoreError::Value`], or as for [`set`](Self::set).
    pub fn set_typed<T: Serialize + ?Sized>(&self, value: &T) -> Result<(), StoreError> {
        self.set(self.encode(value)?)
    }

    /// Calls `change` with the current entry, then writes and returns its result. This is atomic
    /// **on this node**: if another write to the key intervenes, `change` runs again.
    ///
    /// Two nodes that update one key at once still overwrite each other, so give each node a key of
    /// its own. `change` runs under no lock, and may read the store. An
    /// [ephemeral](Self::ephemeral) entry stays ephemeral, and then belongs to this node.
    ///
    /// # Errors
    ///
    /// [`StoreError::NotReady`] until the store is first [ready](InfoStore::ready), since the key may
    /// be absent only because it has not arrived; or as for [`set`](Self::set).
    pub fn update<V: AsRef<[u8]>>(
        &self,
        mut change: impl FnMut(Option<&Info>) -> V,
    ) -> Result<V, StoreError> {
        self.try_update(|old| Ok(change(old)))
    }

    /// Like [`update`](Self::update), for a value of [`set_typed`](Self::set_typed).
    ///
    /// # Errors
    ///
    /// [`StoreError::Value`] if the current value is not a `T`, or as for `update`.
    pub fn update_typed<T: Serialize + DeserializeOwned>(
        &self,
        mut change: impl FnMut(Option<T>) -> T,
    ) -> Result<T, StoreError> {
        let mut latest: Option<T> = None;
        self.try_update(|old| {
            self.encode(latest.insert(change(old.map(Info::decode).transpose()?)))
        })?;
        Ok(latest.expect("a value was written"))
    }

    fn try_update<V: AsRef<[u8]>>(
        &self,
        mut change: impl FnMut(Option<&Info>) -> Result<V, StoreError>,
    ) -> Result<V, StoreError> {
        let Write { store, key, .. } = self;
        loop {
            let old: Option<Info> = store.with_engine(|engine, replica| {
                engine.ensure_caught_up(replica).map(|()| replica.get(key))
            })??;
            let new: V = change(old.as_ref())?;
            let was_ephemeral: bool = old.as_ref().is_some_and(Info::is_ephemeral);
            let (kind, value) =
                (if was_ephemeral { Kind::Ephemeral } else { self.kind }, new.as_ref());
            let written: Option<Result<(), StoreError>> =
                store.with_engine(|engine, replica| {
                    let is_unchanged = match (&old, replica.get(key)) {
                        (Some(old), Some(now)) => Arc::ptr_eq(&old.entry, &now.entry),
                        (old, now) => old.is_none() && now.is_none(),
                    };
                    is_unchanged.then(|| self.commit(engine, replica, kind, value))
                })?;
            if let Some(result) = written {
                return result.map(|()| new);
            }
        }
    }

    fn commit(
        &self,
        engine: &mut Engine,
        replica: &mut Replica,
        kind: Kind,
        value: &[u8],
    ) -> Result<(), StoreError> {
        let kept: Option<Info> = self.keeps_ttl.then(|| replica.get(&self.key)).flatten();
        engine.write(replica, &self.key, value, kind, kept.map_or(self.ttl, |old| old.ttl()))
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, StoreError> {
        rmp_serde::to_vec_named(value).map_err(|error| StoreError::value(&self.key, error))
    }
}

impl fmt::Debug for Write<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Write").field("key", &self.key).finish_non_exhaustive()
    }
}
