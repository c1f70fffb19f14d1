//! Which socket feeds which queue, and the refusal of records that would go round for ever.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::socket::Socket;
use crate::config::{Config, InputAddress, QueueConfig, SyslogInput};
use crate::sink::Server;
use crate::sink::real_path;
use crate::sink::syslog::{Address, connect_udp};

/// As many of a host's addresses are looked at.
const ADDRESSES_OF_HOST: usize = 4;

pub(super) struct Route<'a> {
    pub(super) input: SyslogInput,
    pub(super) queue: &'a QueueConfig,
}

/// Finds the faults of a configuration's inputs. It binds none of them.
pub fn check(config: &Config) -> Result<(), String> {
    routes(config, &[]).map(drop)
}

/// The configured inputs, and those of the `passed` sockets that none of them names.
pub(super) fn routes<'a>(config: &'a Config, passed: &[Arc<Socket>]) -> Result<Vec<Route<'a>>, String> {
    let mut routes = Vec::<Route<'_>>::new();
    for queue in &config.queues {
        for input in &queue.inputs.syslog {
            let address = served_at(&input.address, passed);
            if let Some(earlier) = routes.iter().find(|route| is_same(&route.input.address, &address)) {
                return Err(format!(
                    "{} is an input already, as {} of queue {:?}; remove one",
                    input.address, earlier.input.address, earlier.queue.name
                ));
            }
            routes.push(Route { input: SyslogInput { address, ..input.clone() }, queue });
        }
    }
    for address in passed.iter().map(|socket| &socket.address) {
        if routes.iter().any(|route| is_same(&route.input.address, address)) {
            continue;
        }
        let [queue] = &config.queues[..] else {
            let way_out = "give one of the queues a [[queue.NAME.input]] with that address";
            return Err(format!("the service manager has passed the socket {address}; {way_out}"));
        };
        routes.push(Route { input: SyslogInput::at(address.clone()), queue });
    }
    refuse_loops(&routes)?;
    Ok(routes)
}

/// `address`, or that of the passed socket which hears all that is sent there: `ListenDatagram=PORT`
/// gives `[::]:PORT`, beside which `0.0.0.0:PORT` cannot be bound.
fn served_at(address: &InputAddress, passed: &[Arc<Socket>]) -> InputAddress {
    let InputAddress::Udp(SocketAddr::V4(ipv4)) = address else { return address.clone() };
    let ipv6 = InputAddress::Udp((Ipv6Addr::UNSPECIFIED, ipv4.port()).into());
    let is_covered = ipv4.ip().is_unspecified()
        && passed.iter().all(|socket| socket.address != *address)
        && passed.iter().any(|socket| socket.address == ipv6 && socket.is_dual_stack());
    if is_covered { ipv6 } else { address.clone() }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    real_path(one) == real_path(other) || identity(one).is_some_and(|found| Some(found) == identity(other))
}

pub(super) fn is_same(one: &InputAddress, other: &InputAddress) -> bool {
    match (one, other) {
        (InputAddress::Unix(one), InputAddress::Unix(other)) => is_same_file(one, other),
        _ => one == other,
    }
}

fn refuse_loops(routes: &[Route<'_>]) -> Result<(), String> {
    // For each input, the inputs that its queue's sinks send to, each with the sink's name.
    let fed_by = |route: &Route<'_>| {
        let mut fed = Vec::new();
        for sink in &route.queue.sinks {
            let Some(destination) = sink.settings.destination() else { continue };
            let reached = (0..routes.len()).filter(|&index| reaches(&destination, &routes[index].input.address));
            fed.extend(reached.map(|index| (index, sink.settings.name())));
        }
        fed
    };
    let edges: Vec<_> = routes.iter().map(fed_by).collect();
    for (start, route) in routes.iter().enumerate() {
        let mut is_seen = vec![false; routes.len()];
        let mut pending = vec![start];
        while let Some(from) = pending.pop() {
            for (to, sink) in &edges[from] {
                if *to == start {
                    return Err(format!(
                        "queue {:?}: the sink \"{sink}\" would feed the input {} of queue {:?}, and records would go \
                         round for ever; remove the sink or the input",
                        routes[from].queue.name, route.input.address, route.queue.name,
                    ));
                }
                if !is_seen[*to] {
                    is_seen[*to] = true;
                    pending.push(*to);
                }
            }
        }
    }
    Ok(())
}

/// Whether what is sent to `destination` arrives at `input`.
fn reaches(destination: &Address, input: &InputAddress) -> bool {
    match (destination, input) {
        (Address::Unix(path), InputAddress::Unix(input)) => {
            is_same_file(path, input) || forwarded_to(path).is_some_and(|path| is_same_file(&path, input))
        }
        (Address::Udp(name), InputAddress::Udp(input)) if name.ends_with(&format!(":{}", input.port())) => {
            let mut server = Server::new(name.clone());
            let addresses = std::iter::from_fn(|| {
                server.try_next_address();
                server.address().ok()
            });
            addresses.take(ADDRESSES_OF_HOST).any(|address| is_heard_at(address, input.ip().to_canonical()))
        }
        _ => false,
    }
}

/// If `path` is one of journald's sockets: the one beside it, to which it forwards what it gets.
fn forwarded_to(path: &Path) -> Option<PathBuf> {
    let path = real_path(path);
    let folder = path.parent()?.file_name()?.to_str()?;
    let name = path.file_name()?.to_str()?;
    // A namespace of the journal has the folder `journal.NAME`.
    let is_journal = folder.split('.').next() == Some("journal") && ["socket", "dev-log", "stdout"].contains(&name);
    is_journal.then(|| path.with_file_name("syslog"))
}

fn is_heard_at(destination: SocketAddr, bound: IpAddr) -> bool {
    let ip = match destination.ip().to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    // The wildcard of IPv6 hears IPv4 too.
    let hears_family = bound.is_unspecified() && (bound.is_ipv6() || ip.is_ipv4());
    ip == bound || hears_family && (ip.is_loopback() || is_own(SocketAddr::new(ip, destination.port())))
}

/// The route to an address of this machine starts at that address. Connecting sends nothing, and
/// unlike a list of the interfaces it needs no netlink socket, which the service may not open.
fn is_own(address: SocketAddr) -> bool {
    let source = connect_udp(address).and_then(|probe| probe.local_addr());
    source.is_ok_and(|source| source.ip() == address.ip())
}
