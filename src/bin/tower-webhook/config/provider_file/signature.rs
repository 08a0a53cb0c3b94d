//! The `[signature]` table. Each type has keys of its own, and starts a scheme of its own.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use toml::Spanned;
use tower_webhook::signature::{Algorithm, Claims, Scheme};

use super::joins::Joins;
use super::locator::with_locator_keys;
use super::selector::{Content, Pointer, Selector, Signed};
use super::template::{FieldsTable, Message};
use super::values::{AlgorithmName, EncodingName, SignatureType};
use crate::config::toml_file::{Document, File, List, Span, Text};
use crate::failure::{Blame, Result};

pub(super) const DEFAULT_TOLERANCE: Duration = Duration::from_mins(5);

/// What the table says. It is not yet known to be free of contradictions.
pub(super) struct Signature {
    pub(super) scheme: Scheme,
    /// The algorithms after the first. They copy its key form, and so are added once that is set.
    pub(super) further_algorithms: Vec<Algorithm>,
    pub(super) signed: Signed,
    pub(super) joins: Joins,
    /// The message's place in the file, if it has one.
    pub(super) message_location: Option<String>,
}

impl Signature {
    /// `None` for a provider that signs nothing.
    pub(super) fn read(file: &File, signature_type: SignatureType) -> Result<Option<Self>> {
        Ok(Some(match signature_type {
            SignatureType::Plain => plain(file, &table(file)?)?,
            SignatureType::Jwt => jwt(file, &table(file)?)?,
            SignatureType::DetachedJws => detached_jws(file, &table(file)?)?,
            SignatureType::HttpMessage => http_message(table(file)?.get_ref()),
            SignatureType::InsecureToken => token(file, &table(file)?)?,
            SignatureType::InsecureBasic => {
                table::<TypeAlone>(file).map(|_| Self::of(Scheme::insecure_basic()))?
            }
            SignatureType::InsecureUnsigned => return table::<TypeAlone>(file).map(|_| None),
        }))
    }

    fn of(scheme: Scheme) -> Self {
        Self {
            scheme,
            further_algorithms: Vec::new(),
            signed: Signed::default(),
            joins: Joins::default(),
            message_location: None,
        }
    }

    fn with_message(
        file: &File,
        scheme: Scheme,
        template: Option<&Text>,
        fields: Option<&Spanned<FieldsTable>>,
    ) -> Result<Self> {
        let message = Message::read(file, template, fields)?;
        Ok(Self {
            scheme: scheme.message(message.parts),
            further_algorithms: Vec::new(),
            signed: Signed {
                content: message.content,
                ..Signed::default()
            },
            joins: message.joins,
            message_location: template.map(|template| file.at("signature.message", template)),
        })
    }
}

/// Reads the file again, for the `[signature]` table alone.
fn table<T: DeserializeOwned>(file: &File) -> Result<Spanned<T>> {
    #[derive(Deserialize)]
    struct Root<T> {
        signature: Spanned<T>,
    }
    impl<T: DeserializeOwned> Document for Root<T> {}
    file.parse::<Root<T>>().map(|root| root.signature)
}

fn after_first(algorithms: &List<AlgorithmName>) -> Vec<Algorithm> {
    algorithms.0.iter().skip(1).map(|name| name.0).collect()
}

fn permit_unsigned_body(scheme: Scheme, is_permitted: bool) -> Scheme {
    if is_permitted {
        scheme.insecure_unsigned_body()
    } else {
        scheme
    }
}

fn require_jws_headers(scheme: Scheme, required: &BTreeMap<String, List>) -> Scheme {
    required.iter().fold(scheme, |scheme, (name, values)| {
        scheme.require_jws_header(name, &values.0)
    })
}

with_locator_keys! {
    struct Plain {
        #[serde(rename = "type")]
        _type: Option<IgnoredAny>,
        algorithm: List<AlgorithmName>,
        encoding: EncodingName,
        message: Option<Text>,
        fields: Option<Spanned<FieldsTable>>,
        batch: Option<Pointer>,
        #[serde(default)]
        prehashed: bool,
        #[serde(default)]
        insecure_unsigned_body: bool,
    }
}

fn plain(file: &File, table: &Spanned<Plain>) -> Result<Signature> {
    let keys = table.get_ref();
    let locator = keys.locator_keys().locator(file, "signature", table)?;
    let scheme = Scheme::new(keys.algorithm.0[0].0, keys.encoding.into(), locator);
    let scheme = keys
        .batch
        .iter()
        .map(Pointer::as_ref)
        .fold(scheme, Scheme::batch);
    let scheme = permit_unsigned_body(
        if keys.prehashed {
            scheme.prehashed()
        } else {
            scheme
        },
        keys.insecure_unsigned_body,
    );

    let mut signature =
        Signature::with_message(file, scheme, keys.message.as_ref(), keys.fields.as_ref())?;
    signature.further_algorithms = after_first(&keys.algorithm);
    signature.signed.signature_field = keys.locator_keys().pointer();
    if keys.batch.is_some() {
        signature.signed.content = vec![Content::BatchItems];
    }
    Ok(signature)
}

with_locator_keys! {
    struct Jwt {
        #[serde(rename = "type")]
        _type: IgnoredAny,
        algorithm: List<AlgorithmName>,
        #[serde(default)]
        claims: BTreeMap<Pointer, List>,
        body_sha256: Option<Pointer>,
        url_sha256: Option<Pointer>,
        #[serde(default)]
        require_expiry: bool,
        leeway: Option<Span>,
        #[serde(default)]
        jws_header: BTreeMap<String, List>,
        x5c_chain: Option<X5cChain>,
        #[serde(default)]
        insecure_unsigned_body: bool,
    }
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table with leaf_oid and intermediate_oid"
)]
struct X5cChain {
    leaf_oid: String,
    intermediate_oid: String,
}

fn jwt(file: &File, table: &Spanned<Jwt>) -> Result<Signature> {
    let keys = table.get_ref();
    let token_field = keys.locator_keys().pointer();
    // The event is read from the token, so there must be no doubt which token was verified.
    if let Some(separator) = keys.split.as_ref().filter(|_| token_field.is_some()) {
        return Err("a token in the body must be the whole field")
            .blame(file.at("signature.split", separator));
    }
    let claims = keys
        .claims
        .iter()
        .fold(Claims::new(), |claims, (at, values)| {
            claims.require(at.as_ref(), &values.0)
        });
    let claims = keys
        .body_sha256
        .iter()
        .map(Pointer::as_ref)
        .fold(claims, Claims::body_sha256);
    let claims = keys
        .url_sha256
        .iter()
        .map(Pointer::as_ref)
        .fold(claims, Claims::url_sha256);
    let claims = keys
        .leeway
        .iter()
        .map(|span| span.0)
        .fold(claims, Claims::leeway);
    let claims = if keys.require_expiry {
        claims.require_expiry()
    } else {
        claims
    };

    let scheme = Scheme::jwt(
        keys.algorithm.0[0].0,
        keys.locator_keys().locator(file, "signature", table)?,
        claims,
    );
    let scheme = (keys.x5c_chain.iter()).fold(scheme, |scheme, chain| {
        scheme.x5c_chain(&chain.leaf_oid, &chain.intermediate_oid)
    });
    let scheme = permit_unsigned_body(
        require_jws_headers(scheme, &keys.jws_header),
        keys.insecure_unsigned_body,
    );
    // With `insecure_unsigned_body` the token is a password, and the event is the body around it.
    let token_field = token_field.filter(|_| !keys.insecure_unsigned_body);
    let content = token_field.iter().map(|_| Content::Payload).collect();
    let names_recipient = keys.claims.keys().any(|claim| claim.as_ref() != "/iss");
    let signed = Signed {
        content,
        token_field,
        names_recipient,
        ..Signed::default()
    };
    Ok(Signature {
        signed,
        further_algorithms: after_first(&keys.algorithm),
        ..Signature::of(scheme)
    })
}

with_locator_keys! {
    struct DetachedJws {
        #[serde(rename = "type")]
        _type: IgnoredAny,
        algorithm: AlgorithmName,
        message: Option<Text>,
        #[serde(default)]
        jws_header: BTreeMap<String, List>,
    }
}

fn detached_jws(file: &File, table: &Spanned<DetachedJws>) -> Result<Signature> {
    let keys = table.get_ref();
    let scheme = Scheme::detached_jws(
        keys.algorithm.0,
        keys.locator_keys().locator(file, "signature", table)?,
    );
    Signature::with_message(
        file,
        require_jws_headers(scheme, &keys.jws_header),
        keys.message.as_ref(),
        None,
    )
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HttpMessage {
    #[serde(rename = "type")]
    _type: IgnoredAny,
    algorithm: AlgorithmName,
    components: List,
    tolerance: Option<Span>,
}

fn http_message(keys: &HttpMessage) -> Signature {
    let tolerance = keys.tolerance.map_or(DEFAULT_TOLERANCE, |span| span.0);
    let components: Vec<_> = keys
        .components
        .0
        .iter()
        .map(|name| name.to_ascii_lowercase())
        .collect();
    let mut signature = Signature::of(Scheme::http_message(
        keys.algorithm.0,
        &components,
        tolerance,
    ));
    // The others start with `@`, which no header's name does.
    let headers = components
        .into_iter()
        .filter_map(|name| name.try_into().ok());
    signature
        .signed
        .content
        .extend(headers.map(Selector::Header).map(Content::Value));
    signature
}

with_locator_keys! {
    struct Token {
        #[serde(rename = "type")]
        _type: IgnoredAny,
    }
}

fn token(file: &File, table: &Spanned<Token>) -> Result<Signature> {
    Ok(Signature::of(Scheme::insecure_token(
        table
            .get_ref()
            .locator_keys()
            .locator(file, "signature", table)?,
    )))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TypeAlone {
    #[serde(rename = "type")]
    _type: IgnoredAny,
}
