//! Undoes each usual mistake in turn, and verifies again.

use std::io::Read;

use flate2::read::{GzDecoder, ZlibDecoder};
use jiff::Timestamp;
use spki::der::Decode;
use spki::der::asn1::UintRef;

use super::encoding::Signature;
use super::format::Format;
use super::key::unquote;
use super::live_key::{LiveKey, Material};
use super::method::Method;
use super::public_key::PublicKey;
use super::secret::Secret;
use super::url::PublicUrl;
use super::{
    Algorithm, Diagnosis, Encoding, Hint, HintKind, Incoming, Key, KeyKind, Locator, Verifier,
    VerifyErrorKind, json, key_text,
};
use crate::util::Escaped;

/// A refused request, and the verifier that refused it.
#[derive(Clone, Copy)]
struct Case<'a> {
    verifier: &'a Verifier,
    request: Incoming<'a>,
}

impl<'a> Case<'a> {
    fn secrets(self) -> impl Iterator<Item = (usize, &'a Key)> {
        self.verifier
            .keys
            .iter()
            .filter_map(|key| match &key.material {
                Material::Secret(_, given) => Some((key.method, given)),
                _ => None,
            })
    }

    /// Whether the request verifies with `bytes` as the secret. `algorithm`, if given, replaces the
    /// method's own.
    fn holds_for_secret(self, method: usize, algorithm: Option<Algorithm>, bytes: &[u8]) -> bool {
        let (scheme, own) = (&self.verifier.scheme, &self.verifier.scheme.methods[method]);
        let changed = Method {
            algorithm: algorithm.or(own.algorithm),
            ..own.clone()
        };
        Secret::new(scheme, &changed, bytes).is_some_and(|secret| {
            let key = LiveKey::new(method, Material::Secret(secret, Key::raw([])));
            self.holds_after(|verifier| verifier.keys = vec![key])
        })
    }

    fn holds_for_body(self, body: &[u8]) -> bool {
        self.verifier
            .authenticate(
                Incoming {
                    body,
                    ..self.request
                },
                None,
            )
            .is_ok()
    }

    fn holds_after(self, change: impl FnOnce(&mut Verifier)) -> bool {
        let mut verifier = self.verifier.clone();
        change(&mut verifier);
        verifier.authenticate(self.request, None).is_ok()
    }
}

impl Verifier {
    pub(crate) fn diagnose(&self, request: Incoming<'_>, now: Timestamp) -> Diagnosis {
        let Err(error) = self.verify(request, None, now) else {
            return Diagnosis(Vec::new());
        };
        if error.kind() == VerifyErrorKind::OutOfTolerance {
            let sentence = format!(
                "The signature holds, but {error}: set this machine's clock, or raise the tolerance if the \
                 delivery is a late retry."
            );
            return Diagnosis(vec![Hint::new(HintKind::Clock, sentence)]);
        }
        if matches!(
            error.kind(),
            VerifyErrorKind::OtherRecipient | VerifyErrorKind::Unavailable
        ) {
            let recipient = (error.kind() == VerifyErrorKind::OtherRecipient).then(|| {
                let sentence = format!(
                    "If it is yours all the same, correct the provider's settings: {error}."
                );
                Hint::new(HintKind::MissingSetting, sentence)
            });
            return Diagnosis(recipient.into_iter().collect());
        }
        let case = Case {
            verifier: self,
            request,
        };
        // Where the signature belongs in a JSON object, any other body lacks it too.
        let object = json::document(request.body)
            .ok()
            .filter(|json| json.get().starts_with('{'));
        if self.missing_signature(request, object).is_some()
            && let Some(hint) = known_mistake(case)
        {
            return Diagnosis(vec![hint]);
        }
        let mut hints = vec![
            // Reformatting also drops a final line ending, which is the better explanation.
            line_ending(case).or_else(|| reformatted(case)),
            compressed(case),
            quoted(case)
                .or_else(|| env_file_leftovers(case))
                .or_else(|| secret_encoding(case)),
            other_encoding(case),
            other_digest(case),
            url_spelling(case),
            other_header(case),
        ];
        // This hint only guesses from the signature's shape, so it is given only when no correction
        // verified.
        if hints.iter().all(Option::is_none) {
            hints.push(other_kind(case));
        }
        Diagnosis(hints.into_iter().flatten().collect())
    }
}

// Hints for a body that was changed after it was signed.

const MAX_DECOMPRESSED: u64 = 1 << 20;

fn line_ending(case: Case<'_>) -> Option<Hint> {
    let body = case.request.body;
    let bare = body
        .strip_suffix(b"\r\n")
        .or_else(|| body.strip_suffix(b"\n"));
    let lines: Vec<_> = body
        .split(|&byte| byte == b'\n')
        .map(|line| line.strip_suffix(b"\r").unwrap_or(line))
        .collect();
    let undone = [
        (
            "with a final LF line ending, which was lost",
            Some([body, b"\n"].concat()),
        ),
        (
            "with a final CR LF line ending, which was lost",
            Some([body, b"\r\n"].concat()),
        ),
        (
            "without its final line ending, which was added",
            bare.map(<[u8]>::to_vec),
        ),
        (
            "with LF line endings, which were converted to CR LF",
            Some(lines.join(&b"\n"[..])),
        ),
        (
            "with CR LF line endings, which were converted to LF",
            Some(lines.join(&b"\r\n"[..])),
        ),
    ];
    let holds = |other: &Vec<u8>| other != body && case.holds_for_body(other);
    let (change, _) = undone
        .iter()
        .find(|(_, other)| other.as_ref().is_some_and(holds))?;
    let sentence = format!(
        "The body was signed {change} on the way: pass on the exact bytes (curl --data-binary)."
    );
    Some(Hint::new(HintKind::LineEnding, sentence))
}

fn compressed(case: Case<'_>) -> Option<Hint> {
    let body = case.request.body;
    let decoders: [Box<dyn Read>; 2] = [
        Box::new(GzDecoder::new(body)),
        Box::new(ZlibDecoder::new(body)),
    ];
    let holds = |decoder: Box<dyn Read + '_>| {
        let mut plain = Vec::new();
        decoder
            .take(MAX_DECOMPRESSED)
            .read_to_end(&mut plain)
            .is_ok()
            && case.holds_for_body(&plain)
    };
    let sentence = "The body is compressed and was signed before compression: decompress it ahead of the webhook layer.";
    decoders
        .into_iter()
        .any(holds)
        .then(|| Hint::new(HintKind::Compressed, sentence))
}

fn reformatted(case: Case<'_>) -> Option<Hint> {
    let body = case.request.body;
    let tree: serde_json::Value = serde_json::from_slice(json::trim(body)).ok()?;
    let sorted = tree.to_string();
    let compact = Style::COMPACT.apply(str::from_utf8(json::trim(body)).ok()?)?;
    let styled = Style::ALL.iter().filter_map(|style| style.apply(&compact));
    let escaped = [
        compact.replace("\\/", "/"),
        compact.replace("\\/", "/").replace('/', "\\/"),
        escape_non_ascii(&compact),
    ];
    let mut others = styled.chain(escaped).chain([sorted]);
    let sentence = "The JSON was reformatted on the way: verify the bytes as they came, before anything parses them.";
    others
        .any(|other| other.as_bytes() != body && case.holds_for_body(other.as_bytes()))
        .then(|| Hint::new(HintKind::JsonReformatted, sentence))
}

fn escape_non_ascii(json: &str) -> String {
    let escape = |unit: u16| {
        u8::try_from(unit)
            .ok()
            .filter(u8::is_ascii)
            .map_or_else(|| format!("\\u{unit:04x}"), |byte| char::from(byte).into())
    };
    json.encode_utf16().map(escape).collect()
}

/// How a JSON writer spaces its output.
struct Style {
    colon: &'static str,
    comma: &'static str,
    indent: Option<&'static str>,
}

impl Style {
    const COMPACT: Self = Self {
        colon: ":",
        comma: ",",
        indent: None,
    };
    const ALL: [Self; 5] = [
        Self::COMPACT,
        Self {
            colon: ": ",
            comma: ", ",
            indent: None,
        },
        Self {
            colon: ": ",
            comma: ",",
            indent: Some("  "),
        },
        Self {
            colon: ": ",
            comma: ",",
            indent: Some("    "),
        },
        Self {
            colon: ": ",
            comma: ",",
            indent: Some("\t"),
        },
    ];

    /// Respaces valid JSON, keeping the order of keys and the spelling of values, which a parser
    /// would not.
    fn apply(&self, json: &str) -> Option<String> {
        let mut out = String::with_capacity(json.len());
        let mut depth = 0_usize;
        let mut chars = json.chars().peekable();
        let line = |depth| {
            self.indent
                .map(|indent| format!("\n{}", indent.repeat(depth)))
                .unwrap_or_default()
        };
        while let Some(c) = chars.next() {
            match c {
                '"' => {
                    out.push(c);
                    loop {
                        let c = chars.next()?;
                        out.push(c);
                        match c {
                            '\\' => out.push(chars.next()?),
                            '"' => break,
                            _ => {}
                        }
                    }
                }
                '{' | '[' if let Some(close) = chars.next_if(|next| matches!(next, '}' | ']')) => {
                    out.extend([c, close])
                }
                '{' | '[' => {
                    depth += 1;
                    out.extend([c.to_string(), line(depth)]);
                }
                '}' | ']' => {
                    depth = depth.checked_sub(1)?;
                    out.extend([line(depth), c.to_string()]);
                }
                ',' => out.extend([self.comma, &line(depth)]),
                ':' => out.push_str(self.colon),
                c if c.is_ascii_whitespace() => {}
                c => out.push(c),
            }
            // Indenting a deeply nested body multiplies its size.
            if out.len() > json.len() * 8 + 1024 {
                return None;
            }
        }
        Some(out)
    }
}

// Hints for a key that is nearly right.

fn quoted(case: Case<'_>) -> Option<Hint> {
    let holds = |(method, key): (usize, &Key)| {
        key.text().is_some_and(|text| {
            unquote(text) != text && case.holds_for_secret(method, None, unquote(text).as_bytes())
        })
    };
    let sentence = "The signature matches without the quotes around the secret: remove them where it is set \
                    (Docker's --env-file keeps quotes).";
    case.secrets()
        .any(holds)
        .then(|| Hint::new(HintKind::QuotedSecret, sentence))
}

fn env_file_leftovers(case: Case<'_>) -> Option<Hint> {
    let holds = |(method, key): (usize, &Key)| {
        let values = key_text::env_file_values(key.text().unwrap_or_default());
        values
            .iter()
            .any(|value| case.holds_for_secret(method, None, value.as_bytes()))
    };
    let advice = key_text::ENV_FILE_ADVICE;
    let sentence = format!(
        "The signature matches without the leftovers of a .env file around the secret: {advice}."
    );
    case.secrets()
        .any(holds)
        .then(|| Hint::new(HintKind::EnvFile, sentence))
}

fn secret_encoding(case: Case<'_>) -> Option<Hint> {
    case.secrets().find_map(|(method, key)| {
        let text = unquote(key.text()?);
        let bare = text.split_once('_').map_or(text, |(_, rest)| rest);
        let readings = [
            ("used as text, not decoded", Some(text.as_bytes().into())),
            ("used as text without its prefix", Some(bare.as_bytes().into())),
            ("decoded from hex", Encoding::Hex.decode(bare.as_bytes())),
            ("decoded from base64", Encoding::Base64.decode(bare.as_bytes())),
        ];
        let holds = |bytes: &Signature| case.holds_for_secret(method, None, bytes);
        let (reading, _) = readings.iter().find(|(_, bytes)| bytes.as_ref().is_some_and(holds))?;
        let sentence = format!(
            "The signature matches when the secret is {reading}: check that this is the right provider, or change \
             the scheme's key form."
        );
        Some(Hint::new(HintKind::SecretEncoding, sentence))
    })
}

fn other_digest(case: Case<'_>) -> Option<Hint> {
    case.secrets().find_map(|(index, key)| {
        let method = &case.verifier.scheme.methods[index];
        let (expected, bytes) = (method.algorithm?, key_text::secret(key, &method.key_form).ok()?);
        let mut others = Algorithm::WITH_SECRET
            .into_iter()
            .filter(|other| *other != expected && other.family() == expected.family());
        let found = others.find(|other| case.holds_for_secret(index, Some(*other), &bytes))?;
        let sentence = format!(
            "The signature is {found}, not {expected}: check that this is the right provider, or change the digest."
        );
        Some(Hint::new(HintKind::Digest, sentence))
    })
}

fn other_kind(case: Case<'_>) -> Option<Hint> {
    let (verifier, methods) = (case.verifier, &case.verifier.scheme.methods);
    if !matches!(verifier.scheme.format, Format::Plain) || verifier.keys.is_empty() {
        return None;
    }
    let signatures = |method: usize| {
        let mut found = Vec::new();
        let _ = methods[method].for_each_signature(case.request, None, |signature| {
            found.push(signature.to_vec())
        });
        found
    };
    let hint = |found: &str| {
        let sentence = format!(
            "The signature comes from another kind of key ({found}) than the one configured: use the key of the \
             environment that sent it."
        );
        Some(Hint::new(HintKind::KeyKind, sentence))
    };
    let own: Vec<_> = verifier
        .keys
        .iter()
        .flat_map(|key| signatures(key.method))
        .collect();
    if own.is_empty() {
        let other = (0..methods.len()).find(|&method| !signatures(method).is_empty())?;
        return hint(methods[other].algorithm?.as_str());
    }
    let could_have_made = |shape: &Shape| {
        verifier
            .keys
            .iter()
            .any(|key| matches!(&key.material, Material::Public(key) if shape.fits(key)))
    };
    let shapes: Vec<_> = own
        .iter()
        .map(|signature| Shape::of(signature))
        .collect::<Option<_>>()?;
    match shapes
        .first()
        .filter(|_| !shapes.iter().any(could_have_made))?
    {
        Shape::Rsa(bytes) => hint(&format!("RSA of {} bits", bytes * 8)),
        Shape::Ecdsa(kind) => hint(&format!("ECDSA on {kind}")),
    }
}

/// What a public-key signature's bytes give away about its key.
enum Shape {
    Rsa(usize),
    Ecdsa(KeyKind),
}

impl Shape {
    fn of(signature: &[u8]) -> Option<Self> {
        if let Ok([r, s]) = Vec::<UintRef<'_>>::from_der(signature).as_deref() {
            return Some(Self::Ecdsa(
                match r.as_bytes().len().max(s.as_bytes().len()) {
                    ..=32 => KeyKind::P256,
                    33..=48 => KeyKind::P384,
                    _ => KeyKind::P521,
                },
            ));
        }
        signature
            .len()
            .is_multiple_of(128)
            .then_some(Self::Rsa(signature.len()))
    }

    fn fits(&self, key: &PublicKey) -> bool {
        match *self {
            Self::Rsa(size) => key.kind == KeyKind::Rsa && key.size == size,
            Self::Ecdsa(kind) => key.kind == kind,
        }
    }
}

// Hints for a scheme that is nearly right.

fn other_encoding(case: Case<'_>) -> Option<Hint> {
    let expected = case.verifier.scheme.methods.first()?.encoding?;
    let holds = |other: &Encoding| {
        case.holds_after(|verifier| {
            verifier
                .scheme
                .methods
                .iter_mut()
                .for_each(|method| method.encoding = Some(*other))
        })
    };
    let found = [
        Encoding::Hex,
        Encoding::Base64,
        Encoding::Base64Url,
        Encoding::Base64OfHex,
    ]
    .into_iter()
    .find(holds)?;
    let sentence = format!(
        "The signature is in {found}, not {expected}: check that this is the right provider, or change the encoding."
    );
    Some(Hint::new(HintKind::SignatureEncoding, sentence))
}

fn url_spelling(case: Case<'_>) -> Option<Hint> {
    let url = case
        .verifier
        .scheme
        .url()
        .filter(|_| case.verifier.scheme.signs_url())?;
    let slash = if url.path.ends_with('/') {
        "without its final slash"
    } else {
        "with a final slash"
    };
    let mut others = vec![(slash.to_owned(), url.with_slash_toggled())];
    for scheme in ["https", "http", "wss"]
        .into_iter()
        .filter(|scheme| *scheme != url.scheme)
    {
        others.push((
            format!("with the scheme {scheme}"),
            PublicUrl {
                scheme: scheme.to_owned(),
                ..url.clone()
            },
        ));
    }
    // `Host` is only a guess to try here, and never a reason to accept.
    let host = case.request.headers.get(http::header::HOST);
    let host_port = host.and_then(|host| {
        http::uri::Authority::try_from(host.as_bytes())
            .ok()?
            .port_u16()
    });
    for port in [None, Some(443), Some(80), Some(8443), Some(8080), host_port] {
        let change = port.map_or_else(
            || "without its port".to_owned(),
            |port| format!("with the port {port}"),
        );
        others.push((
            change,
            PublicUrl {
                port,
                ..url.clone()
            },
        ));
    }
    let holds = |other: &PublicUrl| {
        case.holds_after(|verifier| verifier.scheme.url = Some(Ok(other.clone())))
    };
    let (change, _) = others.iter().find(|(_, other)| holds(other))?;
    let sentence =
        format!("The URL was signed {change}: set the public URL exactly as the provider has it.");
    Some(Hint::new(HintKind::Url, sentence))
}

fn other_header(case: Case<'_>) -> Option<Hint> {
    let (scheme, headers) = (&case.verifier.scheme, case.request.headers);
    let expected = scheme.signature_header()?;
    if headers.keys().any(|name| scheme.is_signature_header(name)) {
        return None;
    }
    let found = headers
        .keys()
        .map(|name| name.as_str())
        .find(|name| names_a_signature(name))?;
    let sentence = format!(
        "The request has the header {} in place of {expected}, so it may be another provider's: check which \
         provider this route is set up for, and the header's name.",
        Escaped(found)
    );
    Some(Hint::new(HintKind::OtherHeader, sentence))
}

/// A mistake that the provider's own documentation describes.
fn known_mistake(case: Case<'_>) -> Option<Hint> {
    let headers = case.request.headers;
    let fits = |instead: &Option<Locator>| match instead {
        Some(locator) => locator.for_each(case.request, None, |_| {}).is_ok(),
        None => !headers.keys().any(|name| names_a_signature(name.as_str())),
    };
    case.verifier
        .scheme
        .known_mistakes
        .iter()
        .find(|(instead, _)| fits(instead))
        .map(|(_, hint)| hint.clone())
}

fn names_a_signature(header: &str) -> bool {
    ["signature", "hmac", "hash", "encrypted"]
        .iter()
        .any(|word| header.contains(word))
        && !header.contains("timestamp")
}
