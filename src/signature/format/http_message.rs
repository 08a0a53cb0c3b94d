//! HTTP Message Signatures (RFC 9421), and the digest by which they cover a body (RFC 9530).

use std::time::Duration;

use jiff::Timestamp;
use sfv::{BareItem, Dictionary, FieldType, InnerList, ListEntry, Parser};

use super::{Format, HttpMessage, MAX_LISTED, is_about_body_or_time};
use crate::signature::algorithm::Hash;
use crate::signature::locator::header_value;
use crate::signature::time::Validity;
use crate::signature::verified::Candidate;
use crate::signature::{
    Algorithm, Incoming, Locator, Scheme, TimeFormat, Verified, VerifyError, VerifyErrorKind,
};
use crate::{ConfigError, ConfigErrorKind};

pub(in crate::signature) const DIGEST: &str = "content-digest";
pub(in crate::signature) const INPUT: &str = "signature-input";
pub(in crate::signature) const SIGNATURE: &str = "signature";
const MAX_SIGNATURES: usize = 4;
const MAX_HEADER: usize = 8 * 1024;
const LEEWAY: Duration = Duration::from_secs(30);

const DERIVED: [&str; 7] = [
    "@method",
    "@target-uri",
    "@authority",
    "@scheme",
    "@request-target",
    "@path",
    "@query",
];

const WITH_QUERY: [&str; 3] = ["@target-uri", "@request-target", "@query"];

const NAMES: [(&str, Algorithm); 6] = [
    ("hmac-sha256", Algorithm::HmacSha256),
    ("rsa-v1_5-sha256", Algorithm::RsaSha256),
    ("rsa-pss-sha512", Algorithm::RsaPssSha512),
    ("ecdsa-p256-sha256", Algorithm::EcdsaSha256),
    ("ecdsa-p384-sha384", Algorithm::EcdsaSha384),
    ("ed25519", Algorithm::Ed25519),
];

impl Scheme {
    /// An HTTP message signature (RFC 9421) that covers at least `components`: header names, and
    /// derived components such as `@method`.
    ///
    /// The signature must also cover `Content-Digest`, which must match the body, and have a
    /// `created` time within `tolerance`. `expires` is honoured, `keyid` names the key, and any
    /// label is accepted. The authority and the path are those of the [public
    /// URL](Self::public_url). ECDSA signatures may be in DER too. Components with parameters are
    /// refused.
    ///
    /// The signed content, which is the default event key, is the body with the query and the
    /// headers among `components`. It leaves out `Content-*`, and headers whose names end in `date`
    /// or `timestamp`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_webhook::signature::{Algorithm, Scheme};
    ///
    /// let scheme = Scheme::http_message(Algorithm::HmacSha256, ["@method", "@path"], Duration::from_secs(300))
    ///     .public_url("https://hooks.example.com/acme");
    /// # tower_webhook::Provider::new("acme", scheme, "a secret").unwrap();
    /// ```
    pub fn http_message(
        algorithm: Algorithm,
        components: impl IntoIterator<Item = impl AsRef<str>>,
        tolerance: Duration,
    ) -> Self {
        let components = components
            .into_iter()
            .map(|name| name.as_ref().to_ascii_lowercase())
            .collect();
        Self::in_format(
            Format::HttpMessage(HttpMessage { components }),
            algorithm,
            Locator::header(SIGNATURE),
        )
        .timestamp(Locator::header(INPUT), TimeFormat::UnixSeconds, tolerance)
    }
}

impl HttpMessage {
    pub(in crate::signature) fn required<'a>(
        &'a self,
        scheme: &Scheme,
    ) -> impl Iterator<Item = &'a str> {
        let digest = (!scheme.allows_unsigned_body
            && !self.components.iter().any(|name| name == DIGEST))
        .then_some(DIGEST);
        self.components.iter().map(String::as_str).chain(digest)
    }

    pub(in crate::signature) fn validate(&self, scheme: &Scheme) -> Result<(), ConfigError> {
        if !scheme.message.is_empty() {
            return Err(ConfigError::new(
                ConfigErrorKind::Scheme,
                "an HTTP message signature has components, and no message",
            ));
        }
        let mut headers = self
            .components
            .iter()
            .filter(|name| !DERIVED.contains(&name.as_str()));
        headers.try_for_each(|name| crate::error::header_name(name).map(drop))
    }

    /// Reads the request's signatures, and returns a candidate or an error for each.
    pub(super) fn read(
        &self,
        scheme: &Scheme,
        request: Incoming<'_>,
    ) -> Result<Vec<Result<Candidate, VerifyError>>, VerifyError> {
        let (signatures, inputs) = (dictionary(request, SIGNATURE)?, dictionary(request, INPUT)?);
        if inputs.len() > MAX_SIGNATURES {
            return Err(VerifyError::malformed(format!(
                "there are more than {MAX_SIGNATURES} signatures"
            )));
        }
        if self.required(scheme).any(|name| name == DIGEST) {
            check_digest(request)?;
        }
        let read = |(label, input): (&sfv::Key, &ListEntry)| match (
            input,
            signatures.get(label).and_then(byte_sequence),
        ) {
            (ListEntry::InnerList(input), Some(signature)) => {
                self.candidate(scheme, request, input, signature)
            }
            _ => Err(VerifyError::malformed(
                "the headers signature and signature-input do not fit each other",
            )),
        };
        Ok(inputs.iter().map(read).collect())
    }

    fn candidate(
        &self,
        scheme: &Scheme,
        request: Incoming<'_>,
        input: &InnerList,
        signature: &[u8],
    ) -> Result<Candidate, VerifyError> {
        let covered = components(input)?;
        if let Some(name) = self.required(scheme).find(|name| !covered.contains(name)) {
            return Err(VerifyError::malformed(format!(
                "the signature does not cover {name}"
            )));
        }
        let text = |name| parameter(input, name, |item| Some(item.as_string()?.as_str()));
        let time = |name| parameter(input, name, |item| Some(i64::from(item.as_integer()?)));
        let own = |name| {
            let named = NAMES
                .iter()
                .find(|(known, _)| *known == name)
                .map(|(_, algorithm)| *algorithm);
            let own = named.filter(|_| {
                scheme
                    .methods
                    .iter()
                    .any(|method| method.algorithm == named)
            });
            own.ok_or_else(|| {
                VerifyError::malformed(format!("the signature's algorithm is not {scheme}"))
            })
        };
        let created = time("created")?.and_then(|seconds| Timestamp::from_second(seconds).ok());
        let mut verified = Verified::default();
        verified.signed_at =
            Some(created.ok_or_else(|| VerifyError::missing("the signature's parameter created"))?);
        verified.limit_to(Validity::new(
            "the signature",
            None,
            time("expires")?,
            LEEWAY,
        ));
        for name in self
            .components
            .iter()
            .filter(|name| tells_events_apart(name))
        {
            verified.record_beside_body(&component(scheme, request, name).unwrap_or_default());
        }
        Ok(Candidate {
            inputs: vec![base(scheme, request, input)?],
            signature: signature.to_vec(),
            algorithm: text("alg")?.map(own).transpose()?,
            key_id: text("keyid")?.map(str::to_owned),
            #[cfg(feature = "x509")]
            chain: Vec::new(),
            verified,
        })
    }
}

/// The signature base, which is what is signed.
pub(in crate::signature) fn base(
    scheme: &Scheme,
    request: Incoming<'_>,
    input: &InnerList,
) -> Result<Vec<u8>, VerifyError> {
    let mut base = Vec::new();
    for name in components(input)? {
        let value = component(scheme, request, name)
            .ok_or_else(|| VerifyError::missing("a component that the signature covers"))?;
        base.extend([b"\"", name.as_bytes(), b"\": ", &value, b"\n"].concat());
    }
    let parameters = vec![ListEntry::InnerList(input.clone())]
        .serialize()
        .unwrap_or_default();
    Ok([&base[..], b"\"@signature-params\": ", parameters.as_bytes()].concat())
}

pub(in crate::signature) fn dictionary(
    request: Incoming<'_>,
    name: &str,
) -> Result<Dictionary, VerifyError> {
    let value = header_value(request.headers, name)
        .ok_or_else(|| VerifyError::missing(format_args!("the header {name}")))?;
    let parsed = (value.len() <= MAX_HEADER)
        .then(|| Parser::new(&value).parse().ok())
        .flatten();
    parsed.ok_or_else(|| {
        VerifyError::malformed(format!(
            "the header {name} is too long, or is not a structured dictionary"
        ))
    })
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(in crate::signature) fn listed_headers(request: Incoming<'_>) -> Vec<String> {
    let inputs = dictionary(request, INPUT).unwrap_or_default();
    let lists = inputs
        .values()
        .take(MAX_SIGNATURES)
        .filter_map(|entry| match entry {
            ListEntry::InnerList(input) => components(input).ok(),
            ListEntry::Item(_) => None,
        });
    lists.flatten().map(str::to_owned).collect()
}

/// Whether any of the request's signatures claims to cover the query.
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(in crate::signature) fn lists_query(request: Incoming<'_>) -> bool {
    listed_headers(request)
        .iter()
        .any(|name| WITH_QUERY.contains(&name.as_str()))
}

/// Whether a component belongs in the event key. Those that describe the body add nothing, and a
/// retry changes a time.
fn tells_events_apart(name: &str) -> bool {
    WITH_QUERY.contains(&name) || !(name.starts_with('@') || is_about_body_or_time(name))
}

fn components(input: &InnerList) -> Result<Vec<&str>, VerifyError> {
    let mut names = Vec::new();
    for item in &input.items {
        match item.bare_item.as_string().map(|name| name.as_str()) {
            Some(name)
                if item.params.is_empty() && names.len() < MAX_LISTED && !names.contains(&name) =>
            {
                names.push(name)
            }
            _ => {
                return Err(VerifyError::malformed(
                    "a signature's components are too many, repeated, or have parameters",
                ));
            }
        }
    }
    Ok(names)
}

/// Returns a component's value. `Host` and the request's own path are never used, since a proxy may
/// have changed them.
fn component(scheme: &Scheme, request: Incoming<'_>, name: &str) -> Option<Vec<u8>> {
    let url = scheme.url()?;
    let query = url.query_for(request.query);
    let target = || {
        format!(
            "{}{}",
            url.path_or_slash(),
            query.map(|query| format!("?{query}")).unwrap_or_default()
        )
    };
    let text = match name {
        "@method" => request.method.to_string(),
        "@scheme" => url.scheme.clone(),
        "@authority" => url.authority(),
        "@path" => url.path_or_slash().to_owned(),
        "@query" => format!("?{}", query.unwrap_or_default()),
        "@request-target" => target(),
        "@target-uri" => format!("{}://{}{}", url.scheme, url.authority(), target()),
        // The real length is used, since a proxy may have dropped the header and sent the body in
        // chunks.
        "content-length" => request.body.len().to_string(),
        header => return header_value(request.headers, header),
    };
    Some(text.into_bytes())
}

/// Checks `Content-Digest`. It must hold a SHA-256 or a SHA-512 digest, and each of those must
/// match the body.
fn check_digest(request: Incoming<'_>) -> Result<(), VerifyError> {
    let digests = dictionary(request, DIGEST)?;
    let matches = [("sha-256", Hash::Sha256), ("sha-512", Hash::Sha512)].map(|(name, hash)| {
        digests
            .get(name)
            .map(|given| byte_sequence(given) == Some(&hash.digest(&[request.body.into()])))
    });
    match matches {
        [None, None] => Err(VerifyError::malformed(
            "the header content-digest has neither sha-256 nor sha-512",
        )),
        [Some(false), _] | [_, Some(false)] => Err(VerifyError::new(
            VerifyErrorKind::Mismatch,
            "the body does not match its digest",
        )),
        _ => Ok(()),
    }
}

fn byte_sequence(entry: &ListEntry) -> Option<&[u8]> {
    if let ListEntry::Item(item) = entry {
        item.bare_item.as_byte_sequence()
    } else {
        None
    }
}

fn parameter<'a, T>(
    input: &'a InnerList,
    name: &str,
    read: fn(&'a BareItem) -> Option<T>,
) -> Result<Option<T>, VerifyError> {
    let wrong_type = || {
        VerifyError::malformed(format!(
            "the signature's parameter {name} has the wrong type"
        ))
    };
    input
        .params
        .get(name)
        .map(|item| read(item).ok_or_else(wrong_type))
        .transpose()
}
