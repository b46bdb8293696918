//! Turns seeds' names into addresses.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;

use crate::seed::Lookup;

/// Finds the addresses behind a seed's name. [`SystemResolver`] is the default; implement this,
/// with `async fn`s, to ask a cloud's API or a service registry instead.
///
/// The node asks again every few seconds, applies its own timeout, and caches nothing.
pub trait Resolver: Send + Sync + 'static {
    /// Every address of a `HOST:PORT` seed.
    fn resolve(
        &self,
        host: &str,
        port: u16,
    ) -> impl Future<Output = io::Result<Vec<SocketAddr>>> + Send;

    /// Every address of an `srv+NAME` seed. The default says that it is not supported.
    fn resolve_service(
        &self,
        name: &str,
    ) -> impl Future<Output = io::Result<Vec<SocketAddr>>> + Send {
        let reason =
            format!("this resolver cannot look up the SRV name {name}; see the `srv` feature");
        std::future::ready(Err(io::Error::new(io::ErrorKind::Unsupported, reason)))
    }
}

/// The operating system's resolver, for A and AAAA records. With the `srv` feature it also looks up
/// SRV records, at the system's name servers.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SystemResolver;

impl Resolver for SystemResolver {
    async fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host((host, port)).await?.collect())
    }

    #[cfg(feature = "srv")]
    async fn resolve_service(&self, name: &str) -> io::Result<Vec<SocketAddr>> {
        super::srv::resolve(name).await
    }
}

type Addresses<'a> = Pin<Box<dyn Future<Output = io::Result<Vec<SocketAddr>>> + Send + 'a>>;

/// A [`Resolver`] of any type.
pub(crate) trait DynResolver: Send + Sync {
    fn look_up<'a>(&'a self, lookup: &'a Lookup) -> Addresses<'a>;
}

impl<R: Resolver> DynResolver for R {
    fn look_up<'a>(&'a self, lookup: &'a Lookup) -> Addresses<'a> {
        match lookup {
            Lookup::Host { host, port } => Box::pin(self.resolve(host, *port)),
            Lookup::Service(name) => Box::pin(self.resolve_service(name)),
        }
    }
}
