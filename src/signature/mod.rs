//! Whether a request is authentic: schemes, keys, and why a signature does not match.
//!
//! A [`Scheme`] says where the signature is, what it covers and how the key is written. Everything
//! here is synchronous and does no I/O.
//!
//! The work that one request can cause is bounded. A provider has at most 4 keys, a request at most
//! 16 signatures, and a batch at most 20 items. An HMAC is computed once per key, however many
//! signatures there are, and no more than 8 public-key checks are made per signed message. A form
//! has at most 1,000 fields, a sender can list at most 32 headers as signed, and a chain has three
//! certificates.

mod algorithm;
mod backend;
mod consistency;
pub(crate) mod damage;
mod diagnosis;
mod encoding;
mod error;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod evidence;
pub(crate) mod form;
mod format;
pub(crate) mod json;
mod jwk;
mod key;
mod key_cache;
mod key_text;
mod live_key;
mod locator;
mod message;
mod method;
mod mistakes;
mod part;
mod public_key;
mod requirement;
mod scheme;
mod secret;
#[cfg(feature = "testing")]
mod sign;
mod time;
mod url;
mod verified;
mod verifier;
#[cfg(feature = "x509")]
pub(crate) mod x509;

pub use algorithm::Algorithm;
pub use diagnosis::{Diagnosis, Hint, HintKind};
pub use encoding::Encoding;
pub use error::{VerifyError, VerifyErrorKind};
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(crate) use evidence::Evidence;
pub use form::Fields;
pub use format::Claims;
#[cfg(feature = "x509")]
pub(crate) use format::jws_payload;
#[cfg(feature = "fetch-keys")]
pub(crate) use jwk::set as jwk_set;
pub use key::{Key, KeyForm, KeyKind};
pub(crate) use key_cache::Obtained;
#[cfg(feature = "fetch-keys")]
pub(crate) use key_cache::{FetchedKey, KeyCache};
#[cfg(all(feature = "forward", any(feature = "sqlite", feature = "postgres")))]
pub(crate) use key_text::secret as secret_bytes;
#[cfg(feature = "fetch-keys")]
pub(crate) use live_key::MAX_KEYS_IN_SET;
pub(crate) use locator::Incoming;
pub use locator::Locator;
pub use part::{Coverage, Part};
pub use scheme::Scheme;
#[cfg(feature = "testing")]
pub(crate) use sign::{SigningKey, set_field, set_form_field};
pub use time::TimeFormat;
pub(crate) use verified::Verified;
pub(crate) use verifier::{Cost, Verifier};
