//! Counters and gauges: every limit that is hit and every byte that moves shows here.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Defines a public struct of counters and gauges, with a method to read each.
macro_rules! snapshot {
    (
        $(#[$attribute:meta])+ struct $name:ident;
        counters { $($(#[doc = $counter_doc:literal])+ $counter:ident,)+ }
        gauges { $($(#[doc = $gauge_doc:literal])+ $gauge:ident,)+ }
        optional_gauges { $($(#[doc = $optional_doc:literal])+ $optional:ident,)* }
    ) => {
        $(#[$attribute])+
        pub struct $name {
            $(pub(crate) $counter: u64,)+
            $(pub(crate) $gauge: usize,)+
            $(pub(crate) $optional: Option<usize>,)*
        }

        impl $name {
            $($(#[doc = $counter_doc])+ pub fn $counter(&self) -> u64 { self.$counter })+
            $($(#[doc = $gauge_doc])+ pub fn $gauge(&self) -> usize { self.$gauge })+
            $($(#[doc = $optional_doc])+ pub fn $optional(&self) -> Option<usize> { self.$optional })*

            /// Every counter, under the name of its method.
            pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($counter), self.$counter)),+].into_iter()
            }

            /// Every gauge that has a value, under the name of its method.
            pub fn gauges(&self) -> impl Iterator<Item = (&'static str, usize)> + use<> {
                let all = [
                    $((stringify!($gauge), Some(self.$gauge)),)+
                    $((stringify!($optional), self.$optional),)*
                ];
                all.into_iter().filter_map(|(name, value)| Some((name, value?)))
            }

            /// What the counter or the gauge of this name means, in one line.
            pub fn describe(name: &str) -> Option<&'static str> {
                let text: &str = match name {
                    $(stringify!($counter) => concat!($($counter_doc),+),)+
                    $(stringify!($gauge) => concat!($($gauge_doc),+),)+
                    $(stringify!($optional) => concat!($($optional_doc),+),)*
                    _ => return None,
                };
                Some(text.trim_start())
            }
        }
    };
}
pub(crate) use snapshot;

macro_rules! stats {
    (
        counters { $($(#[doc = $counter_doc:literal])+ $variant:ident => $counter:ident,)+ }
        gauges { $($(#[doc = $gauge_doc:literal])+ $gauge:ident,)+ }
        optional_gauges { $($(#[doc = $optional_doc:literal])+ $optional:ident,)* }
    ) => {
        /// Names one of the counters.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Counter {
            $($variant,)+
        }

        impl Counter {
            pub(crate) const COUNT: usize = [$(Counter::$variant),+].len();

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Counter::$variant => stringify!($counter),)+
                }
            }
        }

        /// Sizes that the protocol core reports when asked.
        #[derive(Clone, Debug, Default)]
        pub(crate) struct Gauges {
            $(pub(crate) $gauge: usize,)+
            $(pub(crate) $optional: Option<usize>,)*
        }

        snapshot! {
            /// A snapshot of a node's counters, which only grow, and gauges, which are present sizes.
            #[derive(Clone, Debug)]
            struct Stats;
            counters { $($(#[doc = $counter_doc])+ $counter,)+ }
            gauges { $($(#[doc = $gauge_doc])+ $gauge,)+ }
            optional_gauges { $($(#[doc = $optional_doc])+ $optional,)* }
        }

        impl Stats {
            pub(crate) fn new(counters: &Counters, gauges: Gauges) -> Stats {
                Stats {
                    $($counter: counters.get(Counter::$variant),)+
                    $($gauge: gauges.$gauge,)+
                    $($optional: gauges.$optional,)*
                }
            }
        }
    };
}

stats! {
    counters {
        /// Datagrams sent.
        PacketsSent => packets_sent,
        /// Datagrams received, good or bad.
        PacketsReceived => packets_received,
        /// Bytes sent in datagrams.
        PacketBytesSent => packet_bytes_sent,
        /// Bytes received in datagrams.
        PacketBytesReceived => packet_bytes_received,
        /// Streams that this node dialled.
        StreamsOpened => streams_opened,
        /// Streams that other nodes dialled.
        StreamsAccepted => streams_accepted,
        /// Bytes sent on streams.
        StreamBytesSent => stream_bytes_sent,
        /// Bytes received on streams.
        StreamBytesReceived => stream_bytes_received,
        /// Bytes of datagrams from other zones, and of the exchanges that this node began with them.
        CrossZoneBytes => cross_zone_bytes,
        /// Probe rounds started.
        Probes => probes,
        /// Probe rounds that had no direct ack in time and asked other members for help.
        IndirectProbes => indirect_probes,
        /// Probe rounds that ended without any ack.
        FailedProbes => failed_probes,
        /// Probe rounds that only TCP answered, a sign that UDP is blocked or lossy.
        TcpOnlyProbes => tcp_only_probes,
        /// Members that this node declared failed because their process had closed its connections.
        Crashes => crashes,
        /// Times that most neighbours were lost at once, so that every member was pinged.
        RollCalls => roll_calls,
        /// Members that this node declared failed because of `host_timeout`.
        HostTimeouts => host_timeouts,
        /// Attempts to connect to a watcher that failed.
        FailedWatches => failed_watches,
        /// Untrue claims about this node that it refuted.
        Refutations => refutations,
        /// Times this node found that it had itself been paused or starved of CPU.
        Pauses => pauses,
        /// Times two live nodes were found under one name.
        NameConflicts => name_conflicts,
        /// Times this node found that it is kept out of its cluster.
        Exclusions => exclusions,
        /// Times this node moved to another address, because the network had changed.
        AddressChanges => address_changes,
        /// Times a timeout turned out to affect only large packets.
        MtuProblems => mtu_problems,
        /// State exchanges completed, from either end.
        Syncs => syncs,
        /// State exchanges that failed.
        FailedSyncs => failed_syncs,
        /// Background attempts on a seed that failed.
        FailedSeeds => failed_seeds,
        /// Times a seed turned out to be in a separate cluster, which this node's join has merged.
        MergedClusters => merged_clusters,
        /// Packets and streams dropped as malformed, truncated or over a size limit.
        Malformed => malformed,
        /// Packets and streams dropped for their label.
        WrongLabel => wrong_label,
        /// Packets and streams dropped because no key opened them, or they were not encrypted.
        WrongKey => wrong_key,
        /// Packets and streams dropped because they were meant for a node of another name.
        WrongName => wrong_name,
        /// Connections refused as they began, by either end, for a certificate or another transport.
        FailedHandshakes => failed_handshakes,
        /// Times this node found its own certificate files unfit, or the certificate near its end.
        CredentialFaults => credential_faults,
        /// Packets, streams and members refused by the allow-list.
        NotAllowed => not_allowed,
        /// Claims about members ignored as invalid or implausible, or refused by a delegate.
        RejectedClaims => rejected_claims,
        /// New members ignored because the table was full.
        TableFull => table_full,
        /// Departed members forgotten early to make room for others.
        ForgottenEarly => forgotten_early,
        /// Streams closed or turned away at the limit of open streams or buffered bytes.
        ShedStreams => shed_streams,
        /// Packets, relayed broadcasts and pings for others dropped because a queue was full.
        QueueDrops => queue_drops,
        /// Delegate calls dropped or given up on because the delegate was too slow.
        DelegateDrops => delegate_drops,
        /// Delegate calls that panicked or returned something over a limit.
        DelegateFaults => delegate_faults,
        /// Messages from `Context::send_reliable` that could not be delivered.
        UndeliveredMessages => undelivered_messages,
        /// Requests that this node has made.
        Requests => requests,
        /// Those of them that got no answer, or could not be delivered.
        FailedRequests => failed_requests,
        /// Broadcasts that a delegate of this node was owed and will never get.
        MissedBroadcasts => missed_broadcasts,
        /// Broadcasts that did not come down their tree in time, and were fetched from a peer.
        FetchedBroadcasts => fetched_broadcasts,
        /// Times that a member which should pass on a broadcast or news did not confirm that in time.
        SilentRelays => silent_relays,
        /// Further copies of broadcasts that this node already had.
        DuplicateBroadcasts => duplicate_broadcasts,
        /// Streams that asked a peer about broadcasts and got no answer.
        FailedFetches => failed_fetches,
        /// Reliable messages refused whose sender, such as a Go node, does not try again.
        RefusedMessages => refused_messages,
        /// Times this node left or shut down with work undone.
        IncompleteExits => incomplete_exits,
        /// Times a subscriber fell so far behind that it was given a summary.
        SubscriberLags => subscriber_lags,
        /// Errors from sockets, the transport or the peers file.
        IoErrors => io_errors,
    }
    gauges {
        /// Live members, suspects and this node included.
        members,
        /// Members under suspicion.
        suspects,
        /// Departed members still listed in state exchanges.
        recently_departed,
        /// Departed members remembered, to retry them or to keep them from coming back as ghosts.
        remembered,
        /// Membership claims waiting to be gossiped.
        queued_claims,
        /// The application's broadcasts and gossip that wait to be sent or passed on.
        queued_broadcasts,
        /// Bytes of recent broadcasts that are kept for members that lack them.
        kept_broadcast_bytes,
        /// The Lifeguard awareness score: 0 is healthy, and higher is worse.
        health_score,
        /// Members that would see this node crash, because it holds a connection to them.
        watchers,
        /// Members that hold such a connection to this node.
        watched,
        /// 1 while other members cannot reach this node, and else 0.
        unreachable,
        /// 1 while another member holds this node's name, and else 0.
        name_taken,
        /// 1 while the members do not list this node or refuse its certificate, and else 0.
        unlisted,
    }
    optional_gauges {
        /// With TLS, the seconds until the first end among this node's certificate, its
        /// intermediates and its authority. It is 0 once one of them has expired.
        certificate_seconds_left,
    }
}

/// The live counters of one node.
#[derive(Debug)]
pub(crate) struct Counters([AtomicU64; Counter::COUNT]);

impl Default for Counters {
    fn default() -> Counters {
        Counters([const { AtomicU64::new(0) }; Counter::COUNT])
    }
}

impl Counters {
    pub(crate) fn add(&self, counter: Counter, amount: usize) {
        self.0[counter as usize].fetch_add(amount as u64, Relaxed);
    }

    pub(crate) fn bump(&self, counter: Counter) {
        self.add(counter, 1);
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }
}
