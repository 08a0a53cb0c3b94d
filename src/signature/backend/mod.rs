//! The public-key primitives. Each back end has the same items, and takes keys that are already
//! read and checked.

#[cfg_attr(feature = "aws-lc-rs", path = "aws_lc.rs")]
#[cfg_attr(
    all(feature = "rust-crypto", not(feature = "aws-lc-rs")),
    path = "rust_crypto.rs"
)]
#[cfg_attr(
    not(any(feature = "rust-crypto", feature = "aws-lc-rs")),
    path = "absent.rs"
)]
mod chosen;

#[cfg(feature = "testing")]
pub(super) use chosen::PrivateKey;
pub(super) use chosen::PublicKey;

use super::KeyKind;
use crate::ConfigError;

pub(super) fn require() -> Result<(), ConfigError> {
    if cfg!(any(feature = "rust-crypto", feature = "aws-lc-rs")) {
        return Ok(());
    }
    Err(ConfigError::key(
        "public keys need the `rust-crypto` or the `aws-lc-rs` feature of tower-webhook",
    ))
}

/// Whether one check takes less time than handing it to another thread would. `size` is the key's
/// size in bytes.
pub(super) fn is_quick(kind: KeyKind, size: usize) -> bool {
    cfg!(feature = "aws-lc-rs")
        && (matches!(kind, KeyKind::P256 | KeyKind::Ed25519) || (kind, size) == (KeyKind::Rsa, 256))
}

/// Joins the message's pieces, because Ed25519 cannot take them one by one.
#[cfg(any(feature = "rust-crypto", feature = "aws-lc-rs"))]
fn contiguous<'a>(message: &'a [std::borrow::Cow<'_, [u8]>]) -> std::borrow::Cow<'a, [u8]> {
    match message {
        [only] => only.as_ref().into(),
        pieces => pieces.concat().into(),
    }
}
