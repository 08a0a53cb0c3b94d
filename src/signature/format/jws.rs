//! JSON Web Signatures in compact form (RFC 7515): tokens, and signatures whose payload is left
//! out.

use base64::Engine;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Claims, Format, Jws, MAX_LISTED};
use crate::signature::encoding::BASE64_URL;
use crate::signature::locator::Location;
use crate::signature::message::{Message, Sources};
use crate::signature::part::PartKind;
use crate::signature::requirement::Requirement;
use crate::signature::verified::Candidate;
use crate::signature::{
    Algorithm, Coverage, Incoming, Locator, Part, Scheme, Verified, VerifyError, json,
};
use crate::{ConfigError, ConfigErrorKind};

/// The size limit for a JWS header, which leaves room for a chain of three RSA certificates.
const MAX_HEADER: usize = 16 * 1024;

/// Test signatures use an algorithm's first name.
const NAMES: [(&str, Algorithm); 14] = [
    ("HS256", Algorithm::HmacSha256),
    ("HS384", Algorithm::HmacSha384),
    ("HS512", Algorithm::HmacSha512),
    ("RS256", Algorithm::RsaSha256),
    ("RS384", Algorithm::RsaSha384),
    ("RS512", Algorithm::RsaSha512),
    ("PS256", Algorithm::RsaPssSha256),
    ("PS384", Algorithm::RsaPssSha384),
    ("PS512", Algorithm::RsaPssSha512),
    ("ES256", Algorithm::EcdsaSha256),
    ("ES384", Algorithm::EcdsaSha384),
    ("ES512", Algorithm::EcdsaSha512),
    ("EdDSA", Algorithm::Ed25519),
    ("Ed25519", Algorithm::Ed25519),
];

/// Registered algorithms that no scheme can have.
const UNSUPPORTED: [&str; 3] = ["none", "ES256K", "Ed448"];

impl Scheme {
    /// A JSON Web Token at the location `token`. Its `alg` must match `algorithm`, and its `kid`
    /// names the key.
    ///
    /// A token in a header covers the body only through [`Claims::body_sha256`]. A token in a field
    /// of the body is assumed to carry the event itself.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_webhook::signature::{Algorithm, Claims, Locator, Scheme, TimeFormat};
    ///
    /// let claims = Claims::new().require("/iss", ["acme"]).body_sha256("/sha256");
    /// let scheme = Scheme::jwt(Algorithm::HmacSha256, Locator::bearer(), claims)
    ///     .timestamp(Locator::claim("/iat"), TimeFormat::UnixSeconds, Duration::from_secs(300));
    /// # tower_webhook::Provider::new("acme", scheme, "a secret").unwrap();
    /// ```
    pub fn jwt(algorithm: Algorithm, token: Locator, claims: Claims) -> Self {
        Self::in_format(
            Format::Jws(Box::new(Jws {
                claims: Some(claims),
                ..Jws::default()
            })),
            algorithm,
            token,
        )
    }

    /// A JWS written `header..signature`, whose payload is the [message](Self::message): by
    /// default, the body.
    ///
    /// [`Part::path`] is tried with and without a final slash.
    pub fn detached_jws(algorithm: Algorithm, signature: Locator) -> Self {
        Self::in_format(Format::Jws(Box::default()), algorithm, signature).message([Part::body()])
    }

    /// Requires a member of a JWS's own header, such as `jku`, to be one of `values`.
    pub fn require_jws_header(
        self,
        member: &str,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.change_jws(|jws| {
            jws.header
                .push(Requirement::new([format!("/{member}")], values))
        })
    }

    /// Treats the provider's key as a root certificate, and takes the signing key from the token's
    /// `x5c` header.
    ///
    /// `x5c` must list three certificates: a leaf, the root's intermediate, and one that is
    /// ignored. The first two must be valid at the [signed time](Self::timestamp), and have the
    /// extensions with these object identifiers, which set them apart from all other certificates
    /// under that root. Revocation is not checked.
    #[cfg(feature = "x509")]
    pub fn x5c_chain(mut self, leaf_extension: &str, intermediate_extension: &str) -> Self {
        let rule = crate::signature::x509::ChainRule::new(leaf_extension, intermediate_extension);
        if rule.is_none() {
            self.misuse =
                Some("an extension's object identifier must be numbers and dots, such as 1.2.3.4");
        }
        self.change_jws(|jws| jws.chain = rule)
    }

    fn change_jws(mut self, change: impl FnOnce(&mut Jws)) -> Self {
        match &mut self.format {
            Format::Jws(jws) => change(jws),
            _ => {
                self.misuse = Some(
                    "only `Scheme::jwt` and `detached_jws` have a JWS header and a certificate chain",
                )
            }
        }
        self
    }

    /// The member of the JWS header that lists the signed headers.
    pub(in crate::signature) fn header_list(&self) -> Option<&str> {
        self.message.iter().find_map(|part| {
            if let PartKind::ListedHeaders(member) = &part.0 {
                Some(&**member)
            } else {
                None
            }
        })
    }
}

pub(in crate::signature) fn name_of(algorithm: Algorithm) -> Option<&'static str> {
    NAMES
        .iter()
        .find(|(_, named)| *named == algorithm)
        .map(|(name, _)| *name)
}

/// A token's payload, decoded and not verified.
#[cfg(any(feature = "testing", feature = "x509"))]
pub(crate) fn payload(token: &str) -> Option<Vec<u8>> {
    BASE64_URL.decode(token.split('.').nth(1)?).ok()
}

impl Jws {
    pub(in crate::signature) fn signs_time(&self, scheme: &Scheme, locator: &Locator) -> bool {
        match locator.place {
            Location::Claim(_) => self.claims.is_some(),
            Location::Header(_) => scheme.header_list().is_some(),
            _ => false,
        }
    }

    pub(in crate::signature) fn validate(&self, scheme: &Scheme) -> Result<(), ConfigError> {
        let refuse = |message: &str| Err(ConfigError::new(ConfigErrorKind::Scheme, message));
        self.header.iter().try_for_each(Requirement::validate)?;
        self.claims.iter().try_for_each(Claims::validate)?;
        if let Some(unknown) = scheme
            .methods
            .iter()
            .filter_map(|method| method.algorithm)
            .find(|own| name_of(*own).is_none())
        {
            return refuse(&format!("a JWS cannot be signed with {unknown}"));
        }
        if self.claims.is_some() && !scheme.message.is_empty() {
            return refuse("a token signs its claims, and no message");
        }
        #[cfg(feature = "x509")]
        if self.chain.is_some()
            && (scheme.time.is_none() || scheme.methods.iter().any(|method| method.takes_secret()))
        {
            return refuse(
                "a certificate chain needs a public-key algorithm, and a `Scheme::timestamp` at which it is valid",
            );
        }
        Ok(())
    }

    pub(super) fn read(
        &self,
        scheme: &Scheme,
        request: Incoming<'_>,
        json: Option<&RawValue>,
    ) -> Result<Candidate, VerifyError> {
        let token = Token::find(scheme, request, json)?;
        let named = NAMES
            .iter()
            .find(|(name, _)| token.header["alg"] == *name)
            .map(|(_, algorithm)| *algorithm);
        let algorithm = named.filter(|_| {
            scheme
                .methods
                .iter()
                .any(|method| method.algorithm == named)
        });
        if algorithm.is_none() {
            let own: Vec<_> = scheme
                .methods
                .iter()
                .filter_map(|method| name_of(method.algorithm?))
                .collect();
            // Any other name is a stranger's text, and is not repeated.
            let known = NAMES
                .iter()
                .map(|(name, _)| *name)
                .chain(UNSUPPORTED)
                .find(|name| token.header["alg"] == *name);
            let found = known
                .map(|name| format!(", but {name}"))
                .unwrap_or_default();
            return Err(VerifyError::malformed(format!(
                "the token's algorithm is not {}{found}",
                own.join(" or ")
            )));
        }
        if token.header.get("crit").is_some() {
            return Err(VerifyError::malformed(
                "the token's header has critical extensions, and none is known",
            ));
        }
        self.header
            .iter()
            .try_for_each(|required| required.check(&token.raw_header))?;
        let mut verified = Verified::default();
        let inputs = match &self.claims {
            Some(claims) => {
                let payload = BASE64_URL
                    .decode(&token.payload)
                    .map_err(|_| unreadable())?;
                let document = json::document(&payload).map_err(|_| unreadable())?;
                verified.limit_to(claims.examine(document, scheme.url(), request)?);
                if let Some(time) = &scheme.time {
                    let source = if time.locator.is_in_json() {
                        json
                    } else {
                        Some(document)
                    };
                    verified.signed_at = Some(time.read(request, source)?.1);
                }
                if scheme.coverage() == Coverage::PartOfBody {
                    verified.set_content(&payload);
                } else if let Some(query) = request.query.filter(|_| claims.url_hash.is_some()) {
                    verified.record_beside_body(query.as_bytes());
                }
                vec![[&token.encoded_header[..], b".", &token.payload].concat()]
            }
            None => token.detached_inputs(scheme, request, json, &mut verified)?,
        };
        Ok(Candidate {
            inputs,
            algorithm,
            key_id: token.header["kid"].as_str().map(str::to_owned),
            #[cfg(feature = "x509")]
            chain: self
                .chain
                .as_ref()
                .map(|_| crate::signature::x509::listed(&token.header["x5c"]))
                .transpose()?
                .unwrap_or_default(),
            signature: token.signature,
            verified,
        })
    }
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(in crate::signature) fn listed_headers(scheme: &Scheme, request: Incoming<'_>) -> Vec<String> {
    let names = |token: Token| {
        token
            .listed_headers(scheme)
            .map(|names| names.into_iter().map(str::to_owned).collect())
    };
    Token::find(scheme, request, None)
        .and_then(names)
        .unwrap_or_default()
}

struct Token {
    encoded_header: Vec<u8>,
    raw_header: Box<RawValue>,
    header: Value,
    /// The payload, still in base64.
    payload: Vec<u8>,
    signature: Vec<u8>,
}

impl Token {
    fn find(
        scheme: &Scheme,
        request: Incoming<'_>,
        json: Option<&RawValue>,
    ) -> Result<Self, VerifyError> {
        let text = scheme
            .methods
            .first()
            .ok_or_else(unreadable)?
            .locator
            .find_one(request, json)?;
        let parse = || {
            let [header, payload, signature] = text
                .splitn(4, |&byte| byte == b'.')
                .collect::<Vec<_>>()
                .try_into()
                .ok()?;
            let decoded = BASE64_URL
                .decode(Some(header).filter(|header| header.len() <= MAX_HEADER)?)
                .ok()?;
            let raw_header = json::document(&decoded).ok()?.to_owned();
            Some(Self {
                encoded_header: header.to_vec(),
                header: serde_json::from_str(raw_header.get())
                    .ok()
                    .filter(Value::is_object)?,
                raw_header,
                payload: payload.to_vec(),
                signature: BASE64_URL.decode(signature).ok()?,
            })
        };
        parse().ok_or_else(unreadable)
    }

    fn listed_headers(&self, scheme: &Scheme) -> Result<Vec<&str>, VerifyError> {
        let list = scheme
            .header_list()
            .and_then(|member| self.header[member].as_str())
            .unwrap_or_default();
        let names: Vec<_> = list.split(',').filter(|name| !name.is_empty()).collect();
        if names.len() > MAX_LISTED {
            return Err(VerifyError::malformed(format!(
                "more than {MAX_LISTED} headers are listed as signed"
            )));
        }
        // A large header that is listed many times would multiply the size of the message.
        if names.iter().enumerate().any(|(at, name)| {
            names[..at]
                .iter()
                .any(|other| other.eq_ignore_ascii_case(name))
        }) {
            return Err(VerifyError::malformed("a header is listed as signed twice"));
        }
        Ok(names)
    }

    fn detached_inputs(
        &self,
        scheme: &Scheme,
        request: Incoming<'_>,
        json: Option<&RawValue>,
        verified: &mut Verified,
    ) -> Result<Vec<Vec<u8>>, VerifyError> {
        if !self.payload.is_empty() {
            return Err(VerifyError::malformed(
                "the signature has a payload of its own, and must be detached",
            ));
        }
        let listed_headers = &self.listed_headers(scheme)?;
        let (timestamp, signed_at) = scheme
            .time
            .as_ref()
            .map(|time| time.read(request, json))
            .transpose()?
            .unzip();
        verified.signed_at = signed_at;
        let is_listed = |own: &http::HeaderName| {
            listed_headers
                .iter()
                .any(|name| name.eq_ignore_ascii_case(own.as_str()))
        };
        if let Some(time) = scheme
            .time
            .as_ref()
            .filter(|_| scheme.header_list().is_some())
            && !time.locator.header_names().all(is_listed)
        {
            return Err(VerifyError::malformed(format!(
                "{} is not among the signed headers",
                time.locator
            )));
        }
        let sources = Sources {
            request,
            json,
            timestamp: &timestamp.unwrap_or_default(),
            listed_headers,
        };
        let signs_path = scheme.has_part(|kind| matches!(kind, PartKind::Path));
        let other_url = scheme
            .url()
            .filter(|_| signs_path)
            .map(|url| url.with_slash_toggled());
        let (mut inputs, mut message) = (Vec::new(), Message::new());
        for url in [scheme.url()]
            .into_iter()
            .chain(other_url.as_ref().map(Some))
        {
            sources.assemble(scheme, url, &mut message)?;
            if inputs.is_empty() && scheme.has_part(PartKind::is_extra_content) {
                verified.record(scheme, &message);
            }
            inputs.push(
                [
                    &self.encoded_header[..],
                    b".",
                    BASE64_URL.encode(message.concat()).as_bytes(),
                ]
                .concat(),
            );
        }
        Ok(inputs)
    }
}

fn unreadable() -> VerifyError {
    VerifyError::malformed("the token is not a JWS in compact form, or repeats a JSON key")
}
