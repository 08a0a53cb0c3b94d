//! Checks a token or an HTTP message signature against the keys.
//!
//! Each format first checks everything that needs no key, so that a request that fails those checks
//! causes no fetch.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::Format;
use crate::signature::live_key::{LiveKey, Material};
use crate::signature::public_key::PublicKey;
use crate::signature::verified::Candidate;
use crate::signature::verifier::MAX_PUBLIC_KEY_CHECKS;
use crate::signature::{Incoming, Obtained, Verified, Verifier, VerifyError, VerifyErrorKind};

impl Verifier {
    pub(in crate::signature) fn authenticate_formatted(
        &self,
        request: Incoming<'_>,
        json: Option<&RawValue>,
        obtained: Option<&Obtained>,
    ) -> Result<Verified, VerifyError> {
        let candidates = match (&self.scheme.format, obtained) {
            (Format::Jws(jws), _) => vec![jws.read(&self.scheme, request, json)],
            #[cfg(feature = "http-signatures")]
            (Format::HttpMessage(message), _) => message.read(&self.scheme, request)?,
            (Format::External(_), Some(Obtained::Approval)) => return Ok(Verified::default()),
            _ => {
                return Err(VerifyError::unavailable(
                    "this provider's own verifier runs only in the layer and in `verify_async`",
                ));
            }
        };
        let mut errors = Vec::new();
        // Each has its own allowance, so that pinned keys cannot use up the checks of a fetched
        // one.
        let [mut pinned_checks, mut fetched_checks] = [MAX_PUBLIC_KEY_CHECKS; 2];
        for candidate in candidates {
            let verdict = candidate.and_then(|candidate| {
                let key_id = || Ok(candidate.key_id.clone());
                let key = self.with_keys(obtained, key_id, |keys| {
                    let is_pinned = keys.iter().all(|key| key.number.is_some());
                    self.key_that_signed(
                        &candidate,
                        keys,
                        if is_pinned {
                            &mut pinned_checks
                        } else {
                            &mut fetched_checks
                        },
                    )
                })?;
                let mut verified = candidate.verified;
                verified.signed_by(&key);
                Ok(verified)
            });
            match verdict {
                Ok(verified) => return Ok(verified),
                Err(error) => errors.push(error),
            }
        }
        let nearness = |error: &VerifyError| {
            (
                error.kind() != VerifyErrorKind::Unavailable,
                error.kind() != VerifyErrorKind::Mismatch,
            )
        };
        Err(errors
            .into_iter()
            .min_by_key(nearness)
            .unwrap_or_else(|| VerifyError::missing("the signature")))
    }

    fn key_that_signed(
        &self,
        candidate: &Candidate,
        keys: &[LiveKey],
        checks_left: &mut usize,
    ) -> Result<LiveKey, VerifyError> {
        let mut signed_by = |key: &PublicKey, input: &[Cow<'_, [u8]>]| {
            let Some(left) = checks_left.checked_sub(1) else {
                return false;
            };
            *checks_left = left;
            // Some senders write ECDSA in DER, against RFC 9421. The two forms almost never have
            // the same length.
            let may_be_der = !matches!(self.scheme.format, Format::Jws(_))
                && candidate.signature.len() != 2 * key.size;
            if may_be_der {
                key.signed(input, &candidate.signature)
            } else {
                key.signed_fixed(input, &candidate.signature)
            }
        };
        let mut error = VerifyError::mismatch();
        for key in keys {
            let algorithm = self.scheme.methods[key.method].algorithm;
            let is_another = key
                .id
                .as_ref()
                .zip(candidate.key_id.as_ref())
                .is_some_and(|(own, named)| own != named);
            if is_another
                || candidate
                    .algorithm
                    .is_some_and(|named| algorithm != Some(named))
            {
                continue;
            }
            let mut inputs = candidate
                .inputs
                .iter()
                .map(|input| [Cow::Borrowed(&input[..])]);
            let has_signed = match &key.material {
                Material::Secret(secret, _) => Ok(inputs.any(|input| secret.expected(&input).is(&candidate.signature))),
                Material::Public(key) => Ok(inputs.any(|input| signed_by(key, &input))),
                #[cfg(feature = "x509")]
                Material::Root(root) => root
                    .leaf_key(&candidate.chain, self.scheme.format.chain(), candidate.verified.signed_at)
                    .and_then(|leaf| {
                        let kind = leaf.kind;
                        algorithm.and_then(|algorithm| leaf.for_algorithm(algorithm)).ok_or_else(|| {
                            let message =
                                format!("the key of the token's certificate is {kind}, which its algorithm cannot use");
                            VerifyError::new(VerifyErrorKind::Mismatch, message)
                        })
                    })
                    .map(|leaf| inputs.any(|input| signed_by(&leaf, &input))),
            };
            match has_signed {
                Ok(true) => return Ok(key.clone()),
                Ok(false) => error = VerifyError::mismatch(),
                Err(failure) => error = failure,
            }
        }
        Err(error)
    }
}
