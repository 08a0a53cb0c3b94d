//! Times one verification against a baseline.
//!
//! Prints a line for each: its name, then the medians of each round's ratio and of both times in
//! nanoseconds.

#[cfg_attr(feature = "aws-lc-rs", path = "aws_lc.rs")]
#[cfg_attr(not(feature = "aws-lc-rs"), path = "rust_crypto.rs")]
mod primitive;

use std::hint::black_box;
use std::time::{Duration, Instant};

use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};
use spki::SubjectPublicKeyInfoOwned;
use spki::der::DecodePem;
use tower::BoxError;
use tower_webhook::Provider;
use tower_webhook::providers::standard_webhooks;
use tower_webhook::signature::{Algorithm, Encoding, KeyKind, Locator, Scheme};
use tower_webhook::testing::{Sender, SigningKey};

const ROUNDS: usize = 201;
const ROUND: Duration = Duration::from_millis(5);

/// Checks a signature over a body, with a key that is parsed already.
type Check = Box<dyn Fn(&[u8], &[u8]) -> bool>;

fn nanoseconds(work: &dyn Fn() -> bool) -> f64 {
    let (started, mut runs) = (Instant::now(), 0);
    while started.elapsed() < ROUND {
        for _ in 0..16 {
            assert!(black_box(work()), "a valid signature was refused");
        }
        runs += 16;
    }
    started.elapsed().as_nanos() as f64 / f64::from(runs)
}

fn compare(name: &str, ours: &dyn Fn() -> bool, baseline: &dyn Fn() -> bool) {
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|_| (nanoseconds(ours), nanoseconds(baseline)))
        .collect();
    let median = |figure: fn(&(f64, f64)) -> f64| {
        let mut figures: Vec<_> = rounds.iter().map(figure).collect();
        *figures.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1
    };
    let ratio = median(|(ours, baseline)| ours / baseline);
    println!(
        "{name}\t{ratio}\t{:.0}\t{:.0}",
        median(|round| round.0),
        median(|round| round.1)
    );
}

fn body(size: usize) -> String {
    format!(r#"{{"type":"paid","pad":"{}"}}"#, "x".repeat(size - 24))
}

fn hmac<M: Mac + KeyInit + Clone + 'static>(secret: &str) -> Result<Check, BoxError> {
    let mac = M::new_from_slice(secret.as_bytes())?;
    Ok(Box::new(move |body, tag| {
        mac.clone().chain_update(body).verify_slice(tag).is_ok()
    }))
}

fn against_primitive(algorithm: Algorithm, kind: Option<KeyKind>) -> Result<(), BoxError> {
    let scheme = Scheme::new(algorithm, Encoding::Base64, Locator::header("x-signature"));
    let key = kind.map_or_else(
        || SigningKey::generate(&scheme),
        |kind| SigningKey::generate_kind(&scheme, kind),
    )?;
    let check = match (algorithm, kind) {
        (_, Some(kind)) => {
            let info = SubjectPublicKeyInfoOwned::from_pem(key.verifying_key())?;
            primitive::new(kind, info.subject_public_key.raw_bytes())?
        }
        (Algorithm::HmacSha1, _) => hmac::<Hmac<sha1::Sha1>>(key.verifying_key())?,
        (Algorithm::HmacSha256, _) => hmac::<Hmac<sha2::Sha256>>(key.verifying_key())?,
        _ => hmac::<Hmac<sha2::Sha512>>(key.verifying_key())?,
    };
    let provider = Provider::new("bench", scheme, key.verifying_key())?;
    let request = Sender::custom(provider.clone(), Some(key))
        .body(body(4096))
        .sign("/")?;
    let signature = BASE64_STANDARD.decode(&request.headers()["x-signature"])?;
    compare(
        kind.map_or(algorithm.as_str(), KeyKind::as_str),
        &|| provider.verify(black_box(&request)).is_ok(),
        &|| check(black_box(request.body()), &signature),
    );
    Ok(())
}

fn against_the_reference_library() -> Result<(), BoxError> {
    let sender = Sender::new(standard_webhooks::PRESET)?;
    let (provider, request) = (sender.provider(), sender.body(body(512)).sign("/")?);
    let theirs = standardwebhooks::Webhook::new(sender.key().ok_or("no key")?.verifying_key())?;
    compare(
        "standardwebhooks",
        &|| provider.verify(black_box(&request)).is_ok(),
        &|| {
            theirs
                .verify(black_box(request.body()), request.headers())
                .is_ok()
        },
    );
    Ok(())
}

fn main() -> Result<(), BoxError> {
    if !cfg!(feature = "aws-lc-rs") {
        for algorithm in [
            Algorithm::HmacSha1,
            Algorithm::HmacSha256,
            Algorithm::HmacSha512,
        ] {
            against_primitive(algorithm, None)?;
        }
        against_the_reference_library()?;
    }
    against_primitive(Algorithm::RsaSha256, Some(KeyKind::Rsa))?;
    for curve in [KeyKind::P256, KeyKind::P384, KeyKind::P521] {
        against_primitive(Algorithm::EcdsaSha256, Some(curve))?;
    }
    against_primitive(Algorithm::Ed25519, Some(KeyKind::Ed25519))
}
