use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

use crate::{ConfigError, ConfigErrorKind};

/// A non-empty set of addresses and ranges. IPv4 is never stored in its IPv6-mapped form.
#[derive(Debug, Clone)]
pub(crate) struct Ranges(Vec<IpNet>);

impl Ranges {
    pub(crate) fn parse(
        list: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let ranges = list
            .into_iter()
            .map(|text| parse_range(text.as_ref()))
            .collect::<Result<Vec<_>, _>>()?;
        if ranges.is_empty() {
            return Err(ConfigError::new(
                ConfigErrorKind::Address,
                "the list of addresses is empty",
            ));
        }
        Ok(Self(ranges))
    }

    /// Parses a list that is built into this crate. Invalid entries are skipped, since tests cover
    /// those lists.
    pub(crate) fn known(list: &[&str]) -> Self {
        Self(
            list.iter()
                .filter_map(|text| parse_range(text).ok())
                .collect(),
        )
    }

    pub(crate) fn prepend(&mut self, earlier: Option<Self>) {
        self.0
            .splice(..0, earlier.into_iter().flat_map(|earlier| earlier.0));
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&address))
    }

    /// Whether the ranges together cover all of IPv4 or all of IPv6.
    pub(crate) fn is_unbounded(&self) -> bool {
        IpNet::aggregate(&self.0)
            .iter()
            .any(|range| range.prefix_len() == 0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = IpNet> {
        self.0.iter().copied()
    }
}

fn parse_range(text: &str) -> Result<IpNet, ConfigError> {
    let text = text.trim();
    let range = text
        .parse::<IpNet>()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| {
            let message =
                format!("{text:?} is not an IP address or a range such as 203.0.113.0/24");
            ConfigError::new(ConfigErrorKind::Address, message)
        })?;
    Ok(unmap(range).unwrap_or(range).trunc())
}

/// `::ffff:a.b.c.d/n` as the IPv4 range that it stands for.
fn unmap(range: IpNet) -> Option<IpNet> {
    let IpNet::V6(range) = range else { return None };
    Ipv4Net::new(
        range.addr().to_ipv4_mapped()?,
        range.prefix_len().checked_sub(96)?,
    )
    .ok()
    .map(IpNet::V4)
}
