//! The data needed to verify a refused request again, with no credential in clear text.

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION};
use http::{HeaderMap, HeaderName};
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

#[cfg(feature = "http-signatures")]
use super::format::http_message;
use super::format::{Format, is_about_body_or_time, jws};
use super::live_key::Material;
use super::method::Method;
use super::secret::Secret;
use super::{
    Coverage, Incoming, Locator, Obtained, Scheme, Verified, Verifier, VerifyError, VerifyErrorKind,
};

/// A refused request, reduced to what its scheme reads and the headers that its provider keeps.
pub(crate) struct Evidence {
    pub(crate) received_at: Timestamp,
    pub(crate) headers: HeaderMap,
    /// The query string, kept only if the scheme reads it.
    pub(crate) query: Option<String>,
    /// Salted hashes of the bare tokens, kept instead of the headers that held them.
    pub(crate) token_digests: Vec<[u8; 32]>,
    pub(crate) body: Bytes,
}

impl Verifier {
    /// Extracts the evidence from a request. Returns `None` if that would mean keeping a
    /// credential.
    pub(crate) fn evidence(
        &self,
        request: Incoming<'_>,
        also_kept: &[HeaderName],
        failure: VerifyErrorKind,
        received_at: Timestamp,
    ) -> Option<Evidence> {
        let scheme = &self.scheme;
        let tokens = || {
            scheme
                .methods
                .iter()
                .filter(|method| method.algorithm.is_none())
        };
        let has_token_in_query = tokens().any(|method| method.locator.is_in_query());
        if tokens().any(|method| method.locator.is_in_body())
            || scheme.format.may_hold_credential(scheme)
        {
            return None;
        }
        let mut token_digests = Vec::new();
        for method in tokens() {
            // A token that is absent leaves no digest.
            let _ = method.for_each_signature(request, None, |token| {
                token_digests.push(salted(&Sha256::digest(token).into(), received_at));
            });
        }

        let holds_token = |name| {
            tokens().any(|method: &Method| method.locator.header_names().any(|own| own == name))
        };
        // Unless it was read as a signature, such a header may well hold a password.
        let may_hold_credential = |name| {
            [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE].contains(name)
                && !matches!(
                    failure,
                    VerifyErrorKind::Mismatch | VerifyErrorKind::OutOfTolerance
                )
        };
        // The sender chooses the listed headers, so credential headers among them are never kept.
        let mut listed = scheme.format.listed_headers(scheme, request);
        listed.retain(|name| ![AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE].contains(name));
        let mut headers = HeaderMap::new();
        for name in scheme
            .all_locators()
            .flat_map(|locator| locator.header_names())
            .chain(&listed)
            .chain(also_kept)
        {
            if !headers.contains_key(name) && !holds_token(name) && !may_hold_credential(name) {
                // The values are copied, since a slice would keep the server's whole read buffer
                // alive.
                let copies = request
                    .headers
                    .get_all(name)
                    .iter()
                    .filter_map(|value| value.as_bytes().try_into().ok());
                copies.for_each(|value| _ = headers.try_append(name, value));
            }
        }
        let query = request
            .query
            .filter(|_| scheme.reads_query(request) && !has_token_in_query)
            .map(str::to_owned);
        Some(Evidence {
            received_at,
            headers,
            query,
            token_digests,
            body: Bytes::copy_from_slice(request.body),
        })
    }

    /// Verifies the evidence as of the time it was received. With an unsigned scheme, this always
    /// fails.
    pub(crate) fn verify_evidence(
        &self,
        evidence: &Evidence,
        obtained: Option<&Obtained>,
    ) -> Result<Verified, VerifyError> {
        if self.scheme.is_unsigned() {
            return Err(VerifyError::mismatch());
        }
        for key in &self.keys {
            if let Material::Secret(Secret::Token(hash), _) = &key.material
                && evidence
                    .token_digests
                    .iter()
                    .any(|given| given.ct_eq(&salted(hash, evidence.received_at)).into())
            {
                let mut verified = Verified::default();
                verified.signed_by(key);
                return Ok(verified);
            }
        }
        let Evidence {
            headers,
            query,
            body,
            received_at,
            ..
        } = evidence;
        // The method is not kept. It is inferred, since providers use POST for any request that has
        // a body.
        let method = &if body.is_empty() {
            http::Method::GET
        } else {
            http::Method::POST
        };
        self.verify(
            Incoming {
                method,
                headers,
                query: query.as_deref(),
                body,
            },
            obtained,
            *received_at,
        )
    }
}

fn salted(token_hash: &[u8; 32], received_at: Timestamp) -> [u8; 32] {
    Sha256::new()
        .chain_update(received_at.as_microsecond().to_be_bytes())
        .chain_update(token_hash)
        .finalize()
        .into()
}

impl Scheme {
    fn reads_query(&self, request: Incoming<'_>) -> bool {
        self.all_locators().any(Locator::is_in_query)
            || self.signs_requested_url()
            || self.decoded_in_url().is_some()
            || self.query_fields().is_some()
            || self.format.reads_query(request)
    }
}

impl Format {
    /// Whether a request may hold a reusable credential. A token that does not cover the body works
    /// like a password, and a user's own verifier may read any header.
    fn may_hold_credential(&self, scheme: &Scheme) -> bool {
        match self {
            Self::Plain => false,
            Self::External(_) => true,
            _ => scheme.coverage() == Coverage::Nothing,
        }
    }

    /// Returns the headers that this request lists as signed.
    fn listed_headers(&self, scheme: &Scheme, request: Incoming<'_>) -> Vec<http::HeaderName> {
        let names = match self {
            Self::Jws(_) => jws::listed_headers(scheme, request),
            #[cfg(feature = "http-signatures")]
            Self::HttpMessage(_) => http_message::listed_headers(request),
            Self::Plain | Self::External(_) => Vec::new(),
        };
        // A stranger can list any header, such as one in which the operator's proxy sends a secret.
        let is_harmless = |name: &http::HeaderName| match self {
            #[cfg(feature = "http-signatures")]
            Self::HttpMessage(message)
                if message.required(scheme).any(|required| name == required) =>
            {
                true
            }
            _ => is_about_body_or_time(name.as_str()),
        };
        names
            .iter()
            .filter_map(|name| name.parse().ok())
            .filter(is_harmless)
            .collect()
    }

    /// Whether verifying this request reads its query.
    #[cfg_attr(not(feature = "http-signatures"), expect(unused_variables))]
    fn reads_query(&self, request: Incoming<'_>) -> bool {
        match self {
            #[cfg(feature = "http-signatures")]
            Self::HttpMessage(_) => http_message::lists_query(request),
            _ => self.signs_url(),
        }
    }
}
