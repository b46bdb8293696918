//! Read-modify-write on one key.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::data::Kind;
use super::{Info, InfoStore, StoreError};

impl InfoStore {
    /// Calls `change` with the current entry under `key`, then writes and returns its result. This
    /// is atomic **on this node**: if another write to the key intervenes, `change` runs again.
    ///
    /// Two nodes that update one key at once still overwrite each other, so give each node a key of
    /// its own. `change` runs under no lock, and may read the store. An
    /// [ephemeral](Self::add_ephemeral_info) entry stays ephemeral, and then belongs to this node.
    ///
    /// # Errors
    ///
    /// [`StoreError::NotReady`] until the store is first [ready](Self::ready), since the key may be
    /// absent only because it has not arrived; or as for [`add_info`](Self::add_info).
    pub fn update_info<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<str>,
        ttl: Option<Duration>,
        mut change: impl FnMut(Option<&Info>) -> V,
    ) -> Result<V, StoreError> {
        self.update(key.as_ref(), ttl, |old| Ok(change(old)))
    }

    /// Like [`update_info`](Self::update_info), for a value of [`add_typed`](Self::add_typed).
    ///
    /// ```no_run
    /// # fn example(store: swimlist::InfoStore) -> Result<(), swimlist::store::StoreError> {
    /// let hits: u64 = store.update_typed("hits/web-1/run-17", None, |old| old.unwrap_or(0) + 1)?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// [`StoreError::Value`] if the current value is not a `T`, or as for `update_info`.
    pub fn update_typed<T: Serialize + DeserializeOwned>(
        &self,
        key: impl AsRef<str>,
        ttl: Option<Duration>,
        mut change: impl FnMut(Option<T>) -> T,
    ) -> Result<T, StoreError> {
        let (key, mut latest): (&str, Option<T>) = (key.as_ref(), None);
        self.update(key, ttl, |old| {
            let new: &T = latest.insert(change(old.map(Info::decode).transpose()?));
            rmp_serde::to_vec_named(new).map_err(|error| StoreError::value(key, error))
        })?;
        Ok(latest.expect("a value was written"))
    }

    fn update<V: AsRef<[u8]>>(
        &self,
        key: &str,
        ttl: Option<Duration>,
        mut change: impl FnMut(Option<&Info>) -> Result<V, StoreError>,
    ) -> Result<V, StoreError> {
        loop {
            let old: Option<Info> = self.with_engine(|engine, replica| {
                engine.ensure_caught_up(replica).map(|()| replica.get(key))
            })??;
            let new: V = change(old.as_ref())?;
            let (value, kind) =
                (new.as_ref(), old.as_ref().map_or(Kind::Value, |old| old.entry.kind));
            let written: Option<Result<(), StoreError>> = self.with_engine(|engine, replica| {
                let is_unchanged = match (&old, replica.get(key)) {
                    (Some(old), Some(now)) => Arc::ptr_eq(&old.entry, &now.entry),
                    (old, now) => old.is_none() && now.is_none(),
                };
                is_unchanged.then(|| engine.write(replica, key, value, kind, ttl))
            })?;
            if let Some(result) = written {
                return result.map(|()| new);
            }
        }
    }
}
