//! The limits on connections, and their shares of the limit on open files.
//!
//! Each use has a share, so that destinations which hang cannot take the files that deliveries
//! need.

use std::num::NonZeroUsize;
use std::time::Duration;

use crate::input;

const MOST_CONNECTIONS: usize = 4096;

#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Server")]
pub(crate) struct ServerLimits {
    /// Closes a connection that takes this long over a request's headers
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = input::positive_duration)]
    pub(super) header_timeout: Duration,
    /// Closes a connection that sends nothing for this long after an answer; keep it above a load
    /// balancer's
    #[arg(long, value_name = "DURATION", default_value = "75s", value_parser = input::positive_duration)]
    pub(super) idle_timeout: Duration,
    /// The most connections at once; the longest idle one gives way [default: what the limit on
    /// open files allows, up to 4096]
    #[arg(long, value_name = "N")]
    pub(super) max_connections: Option<std::num::NonZeroUsize>,
}

/// Leaves files for the database and for outgoing connections.
pub(super) fn default_connection_limit() -> usize {
    let files = file_limit();
    (files - files / 4).clamp(1, MOST_CONNECTIONS)
}

/// How many files this process may have open.
fn file_limit() -> usize {
    #[cfg(unix)]
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    #[cfg(not(unix))]
    let files = None::<u64>;
    files
        .and_then(|files| files.try_into().ok())
        .unwrap_or(usize::MAX)
}

/// For the database's connections, the runtime, and the files that a reload reads.
const RESERVED: usize = 96;
/// Lets two destinations reach the highest `concurrency` at once.
const MOST_FORWARDS: usize = 4096;

/// How many files each use may hold at once.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OpenFiles {
    deliveries: usize,
    admin: usize,
    /// Requests to destinations that are under way.
    pub(crate) forwards: usize,
    /// Connections to destinations that wait for the next request.
    idle: usize,
}

impl OpenFiles {
    pub(crate) fn of_this_process() -> Self {
        Self::within(file_limit())
    }

    fn within(limit: usize) -> Self {
        let shared = limit - RESERVED.min(limit / 2);
        let (admin, forwards, idle) = (shared / 16, shared / 4, shared / 8);
        Self {
            deliveries: (shared - admin - forwards - idle).clamp(1, MOST_CONNECTIONS),
            admin: admin.clamp(1, MOST_CONNECTIONS),
            forwards: forwards.clamp(1, MOST_FORWARDS),
            idle,
        }
    }

    /// `--max-connections` takes the place of the deliveries' share.
    pub(crate) fn for_deliveries(self, given: ServerLimits) -> ServerLimits {
        ServerLimits {
            max_connections: given.max_connections.or(NonZeroUsize::new(self.deliveries)),
            ..given
        }
    }

    pub(crate) fn for_admin(self, given: ServerLimits) -> ServerLimits {
        let most = given
            .max_connections
            .map_or(self.admin, |given| given.get().min(self.admin));
        ServerLimits {
            max_connections: NonZeroUsize::new(most),
            ..given
        }
    }

    pub(super) fn idle_for_each_of(self, destinations: usize) -> usize {
        self.idle / destinations.max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_never_add_up_to_the_limit() {
        for limit in [32, 64, 256, 1024, 16_384, 1 << 20, usize::MAX] {
            let files = OpenFiles::within(limit);
            for destinations in [1, 70, 2000] {
                let idle = files.idle_for_each_of(destinations) * destinations;
                assert!(
                    files.deliveries + files.admin + files.forwards + idle < limit,
                    "{files:?}"
                );
            }
            assert!(files.deliveries >= files.forwards, "{files:?}");
        }
    }
}
