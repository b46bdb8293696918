//! DNS SRV lookups.

use std::io;
use std::net::SocketAddr;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, ResolverOpts};
use hickory_resolver::proto::rr::RData;
use tokio::task::JoinSet;

/// The addresses of every target of `name`, found with the system's name servers.
pub(super) async fn resolve(name: &str) -> io::Result<Vec<SocketAddr>> {
    let mut builder = TokioResolver::builder_tokio().map_err(io::Error::other)?;
    ask_for_both_families(builder.options_mut());
    resolve_with(&builder.build().map_err(io::Error::other)?, name).await
}

fn ask_for_both_families(options: &mut ResolverOpts) {
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
}

/// Priorities and weights are ignored: any member is as good a seed as another.
async fn resolve_with(resolver: &TokioResolver, name: &str) -> io::Result<Vec<SocketAddr>> {
    let mut lookups = JoinSet::new();
    for record in resolver.srv_lookup(name).await.map_err(io::Error::other)?.answers() {
        if let RData::SRV(service) = &record.data {
            let (resolver, target, port) = (resolver.clone(), service.target.clone(), service.port);
            lookups.spawn(async move { (resolver.lookup_ip(target).await, port) });
        }
    }
    let (mut addrs, mut last_error) = (Vec::new(), None);
    for (ips, port) in lookups.join_all().await {
        match ips {
            Ok(ips) => addrs.extend(ips.iter().map(|ip| SocketAddr::new(ip, port))),
            Err(error) => last_error = Some(error),
        }
    }
    // One stale target must not hide the others.
    match last_error {
        Some(error) if addrs.is_empty() => Err(io::Error::other(error)),
        _ => Ok(addrs),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use hickory_resolver::config::{NameServerConfig, ResolverConfig};
    use hickory_resolver::net::runtime::TokioRuntimeProvider;
    use hickory_resolver::proto::op::Message;
    use hickory_resolver::proto::rr::rdata::SRV;
    use hickory_resolver::proto::rr::{Record, RecordType};
    use tokio::net::UdpSocket;

    use super::*;

    async fn serve(socket: UdpSocket) {
        let mut buffer = [0; 1500];
        loop {
            let (len, from) = socket.recv_from(&mut buffer).await.unwrap();
            let mut message = Message::from_vec(&buffer[..len]).unwrap().into_response();
            let query = message.queries[0].clone();
            let srv =
                |port, target: &str| RData::SRV(SRV::new(0, 0, port, target.parse().unwrap()));
            let answers =
                match (query.query_type(), query.name().to_lowercase().to_string().as_str()) {
                    (RecordType::SRV, _) => vec![srv(1, "a.example."), srv(2, "stale.example.")],
                    (RecordType::A, "a.example.") => vec![RData::A(Ipv4Addr::LOCALHOST.into())],
                    (RecordType::AAAA, "a.example.") => {
                        vec![RData::AAAA(Ipv6Addr::LOCALHOST.into())]
                    }
                    _ => vec![],
                };
            message.add_answers(
                answers.into_iter().map(|data| Record::from_rdata(query.name().clone(), 1, data)),
            );
            socket.send_to(&message.to_vec().unwrap(), from).await.unwrap();
        }
    }

    #[tokio::test]
    async fn every_address_of_every_live_target_counts() {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let mut server = NameServerConfig::udp(Ipv4Addr::LOCALHOST.into());
        server.connections[0].port = socket.local_addr().unwrap().port();
        tokio::spawn(serve(socket));
        let config = ResolverConfig::from_name_servers(vec![server]);
        let mut builder =
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        ask_for_both_families(builder.options_mut());

        let mut addrs =
            resolve_with(&builder.build().unwrap(), "_gossip._tcp.example.").await.unwrap();
        addrs.sort();
        assert_eq!(addrs, ["127.0.0.1:1".parse().unwrap(), "[::1]:1".parse().unwrap()]);
    }
}
