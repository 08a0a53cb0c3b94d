//! Reads forwarding headers from right to left.
//!
//! Proxies append, so the right end is theirs and the left end is the caller's. Nothing here looks
//! further left than it is asked to, so the caller's part cannot change how the proxies' part is
//! read.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// The entries of an `X-Forwarded-For` line, last first. `None` is an entry that names no address.
pub(super) fn x_forwarded_for(line: &[u8]) -> impl Iterator<Item = Option<IpAddr>> {
    line.rsplit(|&byte| byte == b',').map(address)
}

/// The `for` parameters of a `Forwarded` line (RFC 7239), last first.
pub(super) fn forwarded(line: &[u8]) -> impl Iterator<Item = Option<IpAddr>> {
    rsplit_unquoted(line, b',').map(|element| {
        let mut found = None;
        for pair in rsplit_unquoted(element?, b';') {
            let pair = pair?.trim_ascii();
            if let Some((_, value)) = pair
                .split_at_checked(4)
                .filter(|(name, _)| name.eq_ignore_ascii_case(b"for="))
            {
                let unquoted = value
                    .strip_prefix(b"\"")
                    .and_then(|value| value.strip_suffix(b"\""));
                if found.replace(address(unquoted.unwrap_or(value))?).is_some() {
                    return None;
                }
            }
        }
        found
    })
}

/// Splits from the right at each `separator` outside quotes. An unbalanced quote yields `None` and
/// ends the iteration.
fn rsplit_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = Option<&[u8]>> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest.take()?;
        let mut quoted = false;
        for (at, &byte) in text.iter().enumerate().rev() {
            let (left, right) = (&text[..at], &text[at + 1..]);
            // Inside a string every quote is escaped, and the opening one follows `=`.
            if byte == b'"' && !(quoted && left.ends_with(b"\\")) {
                quoted = !quoted;
            } else if byte == separator && !quoted {
                rest = Some(left);
                return Some(Some(right));
            }
        }
        Some((!quoted).then_some(text))
    })
}

/// Parses IPv4 or bracketed IPv6, each with or without a port, or bare IPv6.
pub(super) fn address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry.trim_ascii()).ok()?;
    let bracketed = || {
        text.strip_prefix('[')?
            .strip_suffix(']')?
            .parse::<Ipv6Addr>()
            .ok()
            .map(IpAddr::V6)
    };
    let with_port = || text.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    text.parse()
        .ok()
        .or_else(with_port)
        .or_else(bracketed)
        .map(|address| address.to_canonical())
}

/// Parses an address that always ends in a port, even when it is IPv6 without brackets.
pub(super) fn address_before_port(entry: &[u8]) -> Option<IpAddr> {
    let colon = entry.iter().rposition(|&byte| byte == b':')?;
    address(&entry[..colon])
}
