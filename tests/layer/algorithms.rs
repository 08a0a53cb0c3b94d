//! Each algorithm, encoding and format, against openssl and against the test signer.

use std::time::Duration;

use tower_webhook::signature::{
    Algorithm, Claims, Coverage, Encoding, Fields, HintKind, Locator, Part, Scheme, TimeFormat,
    VerifyErrorKind,
};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{ConfigErrorKind, Provider};

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

/// Each RSA algorithm's name in a token, and how openssl signs with it.
const RSA_IN_TOKENS: [(&str, Algorithm, &str); 6] = [
    ("RS256", Algorithm::RsaSha256, "sha256"),
    ("RS384", Algorithm::RsaSha384, "sha384"),
    ("RS512", Algorithm::RsaSha512, "sha512"),
    (
        "PS256",
        Algorithm::RsaPssSha256,
        "sha256 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:32",
    ),
    (
        "PS384",
        Algorithm::RsaPssSha384,
        "sha384 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:48",
    ),
    (
        "PS512",
        Algorithm::RsaPssSha512,
        "sha512 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:64",
    ),
];

fn over_body(algorithm: Algorithm) -> Scheme {
    Scheme::new(algorithm, Encoding::Hex, Locator::header("signature"))
}

fn error_of(provider: &Provider, headers: &[(&str, &str)], body: &str) -> Option<VerifyErrorKind> {
    provider
        .verify(&request(headers, body.to_owned()))
        .err()
        .map(|error| error.kind())
}

#[test]
fn each_hmac_and_plain_hash_takes_openssls_signature_and_no_other() {
    use Algorithm::*;
    let hmacs = [
        (HmacMd5, "md5"),
        (HmacSha384, "sha384"),
        (HmacSha3_512, "sha3-512"),
        (HmacSha512, "sha512"),
    ];
    let hashes = [
        (Md5, "md5"),
        (Sha1, "sha1"),
        (Sha256, "sha256"),
        (Sha512, "sha512"),
    ];
    let cases: Vec<_> = (hmacs
        .map(|(algorithm, name)| (over_body(algorithm), hmac(name, SECRET, BODY)))
        .into_iter())
    .chain(hashes.map(|(algorithm, name)| {
        (
            over_body(algorithm).message([Part::body(), Part::secret()]),
            digest(name, [BODY, SECRET].concat()),
        )
    }))
    .collect();
    for (scheme, own) in &cases {
        let provider = Provider::new("acme", scheme.clone(), SECRET).unwrap();
        for (_, signature) in &cases {
            assert_eq!(
                error_of(&provider, &[("signature", &hex(signature))], BODY).is_none(),
                signature == own,
                "{scheme}"
            );
        }
    }
}

#[test]
fn each_public_key_algorithm_takes_openssls_signature_and_no_other() {
    use Algorithm::*;
    let rsa = [
        &[(RsaSha1, "sha1")][..],
        &RSA_IN_TOKENS.map(|(_, algorithm, digest)| (algorithm, digest)),
    ]
    .concat();
    let ecdsa = [
        (EcdsaSha256, "sha256"),
        (EcdsaSha384, "sha384"),
        (EcdsaSha512, "sha512"),
    ];
    for (kind, algorithms) in [
        ("RSA-2048", &rsa[..]),
        ("P-256", &ecdsa),
        ("P-384", &ecdsa),
        ("P-521", &ecdsa),
    ] {
        let pair = KeyPair::new(kind);
        let signatures: Vec<_> = algorithms
            .iter()
            .map(|(_, digest)| hex(pair.sign_with(digest, BODY)))
            .collect();
        for (own, (algorithm, _)) in algorithms.iter().enumerate() {
            let provider = Provider::new("acme", over_body(*algorithm), &pair.public).unwrap();
            for (index, signature) in signatures.iter().enumerate() {
                assert_eq!(
                    error_of(&provider, &[("signature", signature)], BODY).is_none(),
                    index == own,
                    "{kind} {algorithm}"
                );
            }
            let key = SigningKey::parse(provider.scheme(), &pair.private).unwrap();
            let ours = Sender::custom(provider.clone(), Some(key))
                .body(BODY)
                .sign("/");
            assert_eq!(
                ours.is_ok_and(|request| provider.verify(&request).is_ok()),
                *algorithm != RsaSha1,
                "{kind} {algorithm}"
            );
        }
    }
}

#[test]
fn each_encoding_is_read_and_another_one_is_hinted_at() {
    // Its base64 has both of the characters in which the two alphabets differ.
    let body = (0..).map(|number| format!("[{number}]")).find(|body| {
        let text = base64(hmac("sha512", SECRET, body));
        text.contains('+') && text.contains('/')
    });
    let (body, tag) = body
        .map(|body| (body.clone(), hmac("sha512", SECRET, body)))
        .unwrap();
    let written = [
        (Encoding::UpperHex, hex(&tag).to_uppercase()),
        (Encoding::Base64, base64(&tag)),
        (Encoding::Base64Url, base64url(&tag)),
        (Encoding::Base64OfHex, base64(hex(&tag))),
    ];
    for (encoding, own) in &written {
        let scheme = Scheme::new(
            Algorithm::HmacSha512,
            *encoding,
            Locator::header("signature"),
        );
        let provider = Provider::new("acme", scheme.clone(), SECRET).unwrap();
        let sender = Sender::custom(
            provider.clone(),
            Some(SigningKey::parse(&scheme, SECRET).unwrap()),
        );
        assert_eq!(
            sender.body(&*body).sign("/").unwrap().headers()["signature"],
            own
        );
        for (_, text) in &written {
            let request = request(&[("signature", text)], body.clone());
            let hints: Vec<_> = provider
                .diagnose(&request)
                .hints()
                .iter()
                .map(|hint| hint.kind())
                .collect();
            assert_eq!(provider.verify(&request).is_ok(), text == own, "{encoding}");
            assert_eq!(
                hints,
                if text == own {
                    vec![]
                } else {
                    vec![HintKind::SignatureEncoding]
                },
                "{encoding}"
            );
        }
    }
}

#[test]
fn a_scheme_that_would_prove_nothing_is_refused_at_start_up() {
    let jwt = |claims| Scheme::jwt(Algorithm::HmacSha256, Locator::bearer(), claims);
    let covering = || jwt(Claims::new().body_sha256("/hash"));
    let hmac = || over_body(Algorithm::HmacSha256);
    let cases = [
        (over_body(Algorithm::Sha256), "Part::secret"),
        (
            over_body(Algorithm::Sha256).message([Part::secret(), Part::body()]),
            "extend",
        ),
        (hmac().message([Part::body_crc32()]), "prove nothing"),
        (jwt(Claims::new()), "prove nothing"),
        (
            jwt(Claims::new().body_sha256("/hash").require("/aud", [""])),
            "empty",
        ),
        (
            covering().timestamp(Locator::header("time"), TimeFormat::UnixSeconds, MINUTE),
            "unsigned time",
        ),
        (
            covering().also_algorithm(Algorithm::RsaSha256),
            "only in its hash",
        ),
        (covering().message([Part::body()]), "no message"),
        (
            Scheme::jwt(Algorithm::HmacMd5, Locator::bearer(), Claims::new()),
            "HMAC-MD5",
        ),
        (
            hmac()
                .message([Part::field("/id")])
                .require("/topic", ["ours"]),
            "not signed",
        ),
        (
            hmac().message([Part::field("/id")]).timestamp(
                Locator::field("/at"),
                TimeFormat::Rfc3339,
                MINUTE,
            ),
            "unsigned time",
        ),
        (
            hmac().message([Part::fields(Fields::form("{name}"))]),
            "{value}",
        ),
        (
            hmac().message([Part::field("/id"), Part::value(Locator::form_field("id"))]),
            "both",
        ),
        (
            hmac().message([
                Part::fields(Fields::query("{name}={value}&")),
                Part::field("/to"),
            ]),
            "in the query",
        ),
        (
            covering().key_id(Locator::header("key-id")),
            "name their keys",
        ),
        (
            Scheme::new(Algorithm::HmacSha256, Encoding::Hex, Locator::claim("/sig")),
            "claim",
        ),
        (hmac().require_jws_header("jku", ["ours"]), "JWS header"),
        (
            Scheme::new(
                Algorithm::HmacSha256,
                Encoding::Hex,
                Locator::header("signature").skip(1),
            ),
            "split",
        ),
    ];
    for (scheme, words) in cases {
        let error = Provider::new("acme", scheme, SECRET).unwrap_err();
        assert!(
            error.kind() == ConfigErrorKind::Scheme && error.to_string().contains(words),
            "{words}: {error}"
        );
    }
    let crc = hmac()
        .message([Part::body_crc32()])
        .insecure_unsigned_body();
    assert_eq!(
        Provider::new("acme", crc, SECRET)
            .unwrap()
            .scheme()
            .coverage(),
        Coverage::Nothing
    );
}

#[test]
fn a_form_that_a_handler_could_read_in_another_way_is_refused() {
    let scheme = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::form_field("sig"),
    )
    .message([Part::fields(Fields::form("{name}={value}&"))]);
    let provider = Provider::new("acme", scheme, SECRET).unwrap();
    let error = |content_type, fields: &str, message: &str| {
        let body = format!("{fields}&sig={}", hex(hmac("sha256", SECRET, message)));
        error_of(&provider, &[("content-type", content_type)], &body)
    };
    let (form, malformed) = (
        "application/x-www-form-urlencoded; charset=utf-8",
        Some(VerifyErrorKind::Malformed),
    );
    assert_eq!(error(form, "a=1&b=+2", "a=1&b= 2&"), None);
    assert_eq!(error("text/plain", "a=1&b=2", "a=1&b=2&"), malformed);
    assert_eq!(error(form, "a%3D1%26b=2", "a=1&b=2&"), malformed);
    assert_eq!(error(form, "a=1&a=2", "a=1&a=2&"), malformed);
    assert_eq!(error(form, "[a=1", "[a=1&"), malformed);
    let many = |count| {
        (0..count)
            .map(|number| format!("a{number}=1&"))
            .collect::<String>()
    };
    assert_eq!(
        [999, 1000].map(|count| error(form, &many(count), &many(count))),
        [None, malformed]
    );
}

#[test]
fn a_token_is_judged_by_its_own_times_and_its_mistakes_are_hinted_at() {
    let claims = Claims::new()
        .body_sha256("/hash")
        .require_expiry()
        .leeway(Duration::from_secs(5));
    let scheme = Scheme::jwt(Algorithm::HmacSha256, Locator::bearer(), claims);
    let provider = |key: &str| {
        Provider::new("acme", scheme.clone(), key)
            .unwrap()
            .clock(|| tower_webhook::Timestamp::from_second(1000).unwrap())
    };
    let token = |header: &str, times: &str| {
        let claims = format!(r#"{{"hash":"{}"{times}}}"#, hex(digest("sha256", BODY)));
        let input = format!("{}.{}", base64url(header), base64url(claims));
        format!(
            "bearer {input}.{}",
            base64url(hmac("sha256", SECRET, &input))
        )
    };
    let usual = r#"{"alg":"HS256"}"#;
    let cases = [
        (usual, r#","exp":995,"nbf":1005"#, None),
        (usual, r#","exp":1e300"#, None),
        (
            usual,
            r#","exp":994"#,
            Some(VerifyErrorKind::OutOfTolerance),
        ),
        (
            usual,
            r#","exp":2000,"nbf":1006"#,
            Some(VerifyErrorKind::OutOfTolerance),
        ),
        (usual, "", Some(VerifyErrorKind::Missing)),
        (usual, r#","exp":"2000""#, Some(VerifyErrorKind::Malformed)),
        (
            usual,
            r#","exp":1,"exp":2000"#,
            Some(VerifyErrorKind::Malformed),
        ),
        (
            r#"{"alg":"HS256","crit":["b64"]}"#,
            r#","exp":2000"#,
            Some(VerifyErrorKind::Malformed),
        ),
        (
            r#"{"alg":"none","alg":"HS256"}"#,
            r#","exp":2000"#,
            Some(VerifyErrorKind::Malformed),
        ),
    ];
    for (header, times, expected) in cases {
        assert_eq!(
            error_of(
                &provider(SECRET),
                &[("authorization", &token(header, times))],
                BODY
            ),
            expected,
            "{header} {times}"
        );
    }
    let hint = |key: &str, body: String| {
        let request = request(&[("authorization", &token(usual, r#","exp":2000"#))], body);
        provider(key)
            .diagnose(&request)
            .hints()
            .first()
            .map(|hint| hint.kind())
    };
    assert_eq!(
        hint(&format!("'{SECRET}'"), BODY.into()),
        Some(HintKind::QuotedSecret)
    );
    assert_eq!(
        hint(SECRET, BODY.replace(':', ": ")),
        Some(HintKind::JsonReformatted)
    );
}

#[cfg(feature = "http-signatures")]
#[test]
fn a_request_cannot_force_many_checks_of_message_signatures() {
    let scheme = Scheme::http_message(Algorithm::HmacSha256, ["@method"], MINUTE)
        .public_url(Sender::PUBLIC_URL);
    let provider = Provider::new("acme", scheme.clone(), SECRET).unwrap();
    let sender = Sender::custom(
        provider.clone(),
        Some(SigningKey::parse(&scheme, SECRET).unwrap()),
    );
    let error_beside = |others| {
        let mut request = sender.body(BODY).sign("/").unwrap();
        for label in 0..others {
            request.headers_mut().append(
                "signature-input",
                format!("s{label}=();created=1").parse().unwrap(),
            );
        }
        provider.verify(&request).err().map(|error| error.kind())
    };
    assert_eq!(
        [3, 4].map(error_beside),
        [None, Some(VerifyErrorKind::Malformed)]
    );
}

fn bearer(alg: &str, sign: impl FnOnce(&str) -> Vec<u8>) -> String {
    let claims = format!(r#"{{"hash":"{}"}}"#, hex(digest("sha256", BODY)));
    let input = format!(
        "{}.{}",
        base64url(format!(r#"{{"alg":"{alg}"}}"#)),
        base64url(claims)
    );
    format!("Bearer {input}.{}", base64url(sign(&input)))
}

fn taking_tokens(algorithm: Algorithm, key: &str) -> Provider {
    let scheme = Scheme::jwt(
        algorithm,
        Locator::bearer(),
        Claims::new().body_sha256("/hash"),
    );
    Provider::new("acme", scheme, key).unwrap()
}

#[test]
fn each_rsa_algorithm_takes_its_own_token_and_no_other() {
    let pair = KeyPair::new("RSA-2048");
    let tokens = RSA_IN_TOKENS
        .map(|(alg, _, digest)| (alg, bearer(alg, |input| pair.sign_with(digest, input))));
    for (own, algorithm, _) in RSA_IN_TOKENS {
        let provider = taking_tokens(algorithm, &pair.public);
        for (alg, token) in &tokens {
            assert_eq!(
                error_of(&provider, &[("authorization", token)], BODY).is_none(),
                *alg == own,
                "{alg} as {own}"
            );
        }
    }
}

#[test]
fn ed25519_has_two_names_in_a_token() {
    let pair = KeyPair::new("ED25519");
    let provider = taking_tokens(Algorithm::Ed25519, &pair.public);
    for alg in ["EdDSA", "Ed25519"] {
        assert_eq!(
            error_of(
                &provider,
                &[("authorization", &bearer(alg, |input| pair.sign(input)))],
                BODY
            ),
            None
        );
    }
}

#[test]
fn a_token_of_another_algorithm_is_refused_by_that_name() {
    let provider = taking_tokens(Algorithm::HmacSha256, SECRET);
    let error = |alg| {
        let token = bearer(alg, |input| hmac("sha256", SECRET, input));
        provider
            .verify(&request(&[("authorization", &token)], BODY))
            .unwrap_err()
            .to_string()
    };
    for alg in [
        "HS384", "RS384", "PS256", "Ed25519", "ES256K", "Ed448", "none",
    ] {
        assert_eq!(
            error(alg),
            format!("the token's algorithm is not HS256, but {alg}")
        );
    }
    assert_eq!(
        error("a stranger's text"),
        "the token's algorithm is not HS256"
    );
}

#[test]
fn a_public_key_without_its_prefix_is_not_taken_for_a_secret() {
    use tower_webhook::providers::{standard_webhooks, svix};
    let bare = base64(&KeyPair::new("ED25519").public_der()[12..]);
    let providers: [fn(String) -> _; 2] = [standard_webhooks::provider, svix::provider];
    for provider in providers {
        for key in [bare.clone(), format!("'{bare}'")] {
            let error = provider(key).unwrap_err().to_string();
            assert!(
                error.contains("`whsec_`") && error.contains("`whpk_`") && !error.contains(&bare),
                "{error}"
            );
        }
        for key in [
            format!("whpk_{bare}"),
            format!("whsec_{bare}"),
            base64([7; 24]),
        ] {
            assert!(provider(key).is_ok());
        }
    }
}
