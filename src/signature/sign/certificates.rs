//! A throw-away chain of certificates. One key pair serves all three, so that the `send` command
//! needs only one file.

use spki::ObjectIdentifier;
use spki::der::asn1::AnyRef;
use spki::der::{Encode, Tag, TagNumber};

use crate::signature::x509::ChainRule;
use crate::signature::{Algorithm, KeyKind, backend};

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
const BASIC_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.19");

/// The leaf, the intermediate and the root, in DER.
pub(super) fn chain(
    rule: &ChainRule,
    kind: KeyKind,
    key: &backend::PrivateKey,
) -> Option<[Vec<u8>; 3]> {
    let (algorithm, identifier) = match kind {
        KeyKind::Rsa => (
            Algorithm::RsaSha256,
            rustls_pki_types::alg_id::RSA_PKCS1_SHA256,
        ),
        _ => (
            Algorithm::EcdsaSha256,
            rustls_pki_types::alg_id::ECDSA_SHA256,
        ),
    };
    let identifier = element(Tag::Sequence, &[&identifier])?;
    let extension = |id: ObjectIdentifier, value: &[u8]| {
        element(
            Tag::Sequence,
            &[&id.to_der().ok()?, &element(Tag::OctetString, &[value])?],
        )
    };
    let explicit = |number, content: &[u8]| {
        element(
            Tag::ContextSpecific {
                constructed: true,
                number: TagNumber(number),
            },
            &[content],
        )
    };
    let dates = [
        element(Tag::UtcTime, &[b"700101000000Z"])?,
        element(Tag::GeneralizedTime, &[b"99991231235959Z"])?,
    ];
    let certificate = |issuer, subject, extensions: &[&[u8]]| {
        let content = element(
            Tag::Sequence,
            &[
                &explicit(0, &2_u8.to_der().ok()?)?,
                &1_u8.to_der().ok()?,
                &identifier,
                &name(issuer)?,
                &element(Tag::Sequence, &[&dates.concat()])?,
                &name(subject)?,
                &kind.spki(&key.public_key()?)?,
                &explicit(3, &element(Tag::Sequence, extensions)?)?,
            ],
        )?;
        let signature = element(
            Tag::BitString,
            &[&[0], &key.sign(algorithm, &[content[..].into()])?],
        )?;
        element(Tag::Sequence, &[&content, &identifier, &signature])
    };
    let authority = extension(
        BASIC_CONSTRAINTS,
        &element(Tag::Sequence, &[&true.to_der().ok()?])?,
    )?;
    let mark = |id| extension(id, &AnyRef::NULL.to_der().ok()?);
    Some([
        certificate("Test intermediate", "Test leaf", &[&mark(rule.leaf)?])?,
        certificate(
            "Test root",
            "Test intermediate",
            &[&authority, &mark(rule.intermediate)?],
        )?,
        certificate("Test root", "Test root", &[&authority])?,
    ])
}

fn name(common_name: &str) -> Option<Vec<u8>> {
    let attribute = element(
        Tag::Sequence,
        &[
            &COMMON_NAME.to_der().ok()?,
            &element(Tag::Utf8String, &[common_name.as_bytes()])?,
        ],
    )?;
    element(Tag::Sequence, &[&element(Tag::Set, &[&attribute])?])
}

fn element(tag: Tag, content: &[&[u8]]) -> Option<Vec<u8>> {
    AnyRef::new(tag, &content.concat()).ok()?.to_der().ok()
}
