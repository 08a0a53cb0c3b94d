//! Decides which refusals stay when there are too many.

use std::collections::HashMap;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use crate::delivery::Scope;
use crate::inbox::store::{columns, from_column, rows, to_value};

/// What the smallest refusal counts for, so that the limits bound the number of rows too.
pub(super) const SMALLEST: u64 = 4096;

/// How many bytes of refused requests an inbox keeps. Each counts for at least 4 KiB.
///
/// At a limit, refusals are evicted from the address and account that hold the most bytes, starting
/// with addresses that have never delivered an authentic request. Requests that find no room are
/// only counted.
///
/// ```
/// use tower_webhook::inbox::{Inbox, RefusalLimits};
///
/// let limits = RefusalLimits::new().per_account(8 << 20).per_source(4 << 20);
/// let builder = Inbox::builder().refusal_limits(limits);
/// ```
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct RefusalLimits {
    total: u64,
    per_account: u64,
    per_source: u64,
}

impl Default for RefusalLimits {
    fn default() -> Self {
        Self::new()
    }
}

impl RefusalLimits {
    /// The defaults: 256 MiB in all, 128 MiB for an account, and 40 MiB for an address, which is
    /// 10,240 small requests.
    pub const fn new() -> Self {
        Self {
            total: 256 << 20,
            per_account: 128 << 20,
            per_source: 40 << 20,
        }
    }

    /// Sets the limit for all kept refusals together.
    pub const fn total(self, bytes: u64) -> Self {
        Self {
            total: bytes,
            ..self
        }
    }

    /// Sets the limit for each account of a provider and environment.
    pub const fn per_account(self, bytes: u64) -> Self {
        Self {
            per_account: bytes,
            ..self
        }
    }

    /// Sets the limit for each IPv4 address or IPv6 /64.
    pub const fn per_source(self, bytes: u64) -> Self {
        Self {
            per_source: bytes,
            ..self
        }
    }
}

/// The sender as the limits count it: an IPv4 address, or an IPv6 /64, since one customer has a
/// whole /64.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct SourceNetwork(Option<IpAddr>);

impl SourceNetwork {
    pub(super) const UNKNOWN: Self = Self(None);

    pub(super) fn of(client_ip: Option<IpAddr>) -> Self {
        Self(client_ip.map(|address| match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        }))
    }
}

to_value!(SourceNetwork => Text(SourceNetwork::to_string));
from_column!(SourceNetwork => String(|stored| Some(Self(stored.trim_end_matches("/64").parse().ok()))));

/// Writes the form that is stored in the database.
impl fmt::Display for SourceNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(IpAddr::V4(address)) => address.fmt(f),
            Some(IpAddr::V6(address)) => write!(f, "{address}/64"),
            None => Ok(()),
        }
    }
}

rows! {
    /// A pair of source and account: the unit by which refusals are accounted for and evicted.
    #[derive(Clone, PartialEq, Eq, Hash)]
    pub(super) struct QuotaHolder {
        scope: Scope = columns::scope,
        source: SourceNetwork,
    }
}

/// How far a source is trusted. Strangers' refusals are evicted before those of proven sources.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Trust {
    /// The source has delivered an authentic request of this provider.
    Proven,
    Stranger,
}

/// How much of each limit is in use.
pub(super) struct Usage {
    limits: RefusalLimits,
    holders: HashMap<QuotaHolder, (Trust, u64)>,
    accounts: HashMap<Scope, u64>,
    sources: HashMap<SourceNetwork, u64>,
    total: u64,
    /// The id of the newest refusal that has been counted.
    pub(super) newest: i64,
}

pub(super) enum Room {
    Enough,
    /// There may be room once this holder's newest refusal has been evicted.
    AtCostOf(QuotaHolder),
    None,
}

impl Usage {
    pub(super) fn new(limits: RefusalLimits) -> Self {
        let (holders, accounts, sources) = Default::default();
        Self {
            limits,
            holders,
            accounts,
            sources,
            total: 0,
            newest: 0,
        }
    }

    pub(super) fn add(&mut self, holder: &QuotaHolder, trust: Trust, size: u64) {
        self.holders.entry(holder.clone()).or_insert((trust, 0));
        self.change(holder, |used| used.saturating_add(size));
    }

    pub(super) fn remove(&mut self, holder: &QuotaHolder, size: u64) {
        self.change(holder, |used| used.saturating_sub(size));
    }

    /// Resets the usage of a holder whose refusals have been removed elsewhere.
    pub(super) fn clear(&mut self, holder: &QuotaHolder) {
        self.remove(holder, self.held_by(holder));
    }

    pub(super) fn room_for(&self, newcomer: &QuotaHolder, trust: Trust, size: u64) -> Room {
        let is_over = |used: Option<&u64>, limit| {
            used.copied().unwrap_or_default().saturating_add(size) > limit
        };
        let shares_limit: fn(&QuotaHolder, &QuotaHolder) -> bool =
            if is_over(self.sources.get(&newcomer.source), self.limits.per_source) {
                |one, other| one.source == other.source
            } else if is_over(self.accounts.get(&newcomer.scope), self.limits.per_account) {
                |one, other| one.scope == other.scope
            } else if is_over(Some(&self.total), self.limits.total) {
                |_, _| true
            } else {
                return Room::Enough;
            };
        let rivals = self
            .holders
            .iter()
            .filter(|(holder, (_, held))| *held > 0 && shares_limit(holder, newcomer));
        let fits_at_all = size
            <= self
                .limits
                .per_source
                .min(self.limits.per_account)
                .min(self.limits.total);
        match rivals.max_by_key(|(_, standing)| **standing) {
            Some((rival, &standing))
                if fits_at_all
                    && rival != newcomer
                    && standing > (trust, self.held_by(newcomer) + size) =>
            {
                Room::AtCostOf(rival.clone())
            }
            _ => Room::None,
        }
    }

    fn held_by(&self, holder: &QuotaHolder) -> u64 {
        self.holders.get(holder).map_or(0, |(_, held)| *held)
    }

    fn change(&mut self, holder: &QuotaHolder, change: impl Fn(u64) -> u64) {
        let Some((_, held)) = self.holders.get_mut(holder) else {
            return;
        };
        let account = self.accounts.entry(holder.scope.clone());
        let source = self.sources.entry(holder.source);
        for used in [
            held,
            account.or_default(),
            source.or_default(),
            &mut self.total,
        ] {
            *used = change(*used);
        }
    }
}
