//! What the test binaries share.
#![allow(dead_code)]

use std::cell::RefCell;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once, OnceLock};

use axum::Router;
use axum::response::Response;
use axum::routing::post;
use base64::prelude::*;
use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;
use serde::Deserialize;
use tower::ServiceExt;
use tower_webhook::providers::{Preset, transfaar};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Body, PeerAddr, Provider, Rejection, RejectionKind, WebhookLayer};

pub(crate) const SECRET: &str = "test-secret-0123456789";
pub(crate) const URL_SECRET: &str = "9f2c71d04be8a6355c1e07ab94d3f862";
pub(crate) const OTHER_URL_SECRET: &str = "e41b8c07d95a2f63b07c4e1d8a92f5c6";
pub(crate) const BODY: &str = r#"{"id":"evt_1"}"#;
/// The hex HMAC-SHA256 of `BODY` under `SECRET`.
pub(crate) const SIGNATURE: &str =
    "21306cde81bce75db4cc7c0954eef9d621b516f010f266c2eb45a97c7f3a8a1a";
pub(crate) const HEADER: &str = "x-transfaar-signature";

pub(crate) fn provider() -> Provider {
    transfaar::provider(SECRET).unwrap()
}

pub(crate) fn request(headers: &[(&str, &str)], body: impl Into<Bytes>) -> Request<Bytes> {
    let builder = headers
        .iter()
        .fold(Request::post("/"), |builder, (name, value)| {
            builder.header(*name, *value)
        });
    builder.body(body.into()).unwrap()
}

pub(crate) fn valid() -> Request<Bytes> {
    request(&[(HEADER, SIGNATURE)], BODY)
}

/// `body` for `provider()`, signed by openssl.
pub(crate) fn signed(body: impl AsRef<[u8]>) -> Request<Bytes> {
    let body = body.as_ref();
    request(
        &[(HEADER, &hex(hmac("sha256", SECRET, body)))],
        body.to_vec(),
    )
}

pub(crate) fn from<B>(peer: &str, mut request: Request<B>) -> Request<B> {
    request
        .extensions_mut()
        .insert(PeerAddr(peer.parse::<IpAddr>().unwrap()));
    request
}

pub(crate) fn at<B>(uri: &str, mut request: Request<B>) -> Request<B> {
    *request.uri_mut() = uri.parse().unwrap();
    request
}

/// A route that answers with the body that it was given.
pub(crate) fn echo(layer: WebhookLayer) -> Router {
    Router::new()
        .route("/", post(async |body: Body| body))
        .route_layer(layer)
}

/// A route that counts its runs.
pub(crate) fn counting(layer: WebhookLayer) -> (Router, Counter) {
    let runs = Counter::default();
    let counter = runs.clone();
    (
        Router::new()
            .fallback(async move || _ = counter.next())
            .layer(layer),
        runs,
    )
}

#[derive(Clone, Default)]
pub(crate) struct Counter(Arc<AtomicUsize>);

impl Counter {
    /// Counts one, and gives the count before.
    pub(crate) fn next(&self) -> usize {
        self.0.fetch_add(1, Ordering::SeqCst)
    }

    pub(crate) fn get(&self) -> usize {
        self.0.load(Ordering::SeqCst)
    }
}

pub(crate) async fn send(app: &Router, request: Request<impl Into<Body>>) -> Response {
    app.clone().oneshot(request.map(Into::into)).await.unwrap()
}

pub(crate) async fn status(app: &Router, request: Request<impl Into<Body>>) -> u16 {
    send(app, request).await.status().as_u16()
}

pub(crate) async fn bytes(response: Response) -> Bytes {
    response.into_body().collect().await.unwrap().to_bytes()
}

pub(crate) fn refusal(response: &Response) -> (u16, RejectionKind) {
    (
        response.status().as_u16(),
        response
            .extensions()
            .get::<Rejection>()
            .expect("a rejection")
            .kind(),
    )
}

pub(crate) async fn serve(app: Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<SocketAddr>(),
        )
        .into_future(),
    );
    address
}

/// Sends `request` over a socket.
pub(crate) async fn deliver(address: SocketAddr, request: Request<Bytes>) -> reqwest::Response {
    let (head, body) = request.into_parts();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let url = format!("http://{address}{}", head.uri);
    client
        .request(head.method, url)
        .headers(head.headers)
        .body(body)
        .send()
        .await
        .unwrap()
}

thread_local!(static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

struct ThreadLog;

impl Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LOG.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// A preset's sender. Making an RSA key is slow, so senders with the same `key_number` share one.
pub(crate) fn sender_of(preset: Preset, key_number: usize) -> Sender {
    static RSA: [OnceLock<String>; 2] = [const { OnceLock::new() }; 2];
    let Some(scheme) = preset
        .scheme()
        .filter(|scheme| scheme.to_string().starts_with("RSA"))
    else {
        return Sender::new(preset).unwrap();
    };
    let key = SigningKey::parse(
        &scheme,
        RSA[key_number].get_or_init(|| KeyPair::new("RSA-2048").private),
    )
    .unwrap();
    Sender::from_preset(preset, Some(key), Sender::PUBLIC_URL).unwrap()
}

/// What this thread has logged since the last call. The first call starts the log.
pub(crate) fn take_log() -> String {
    static START: Once = Once::new();
    START.call_once(|| {
        tracing_subscriber::fmt()
            .with_env_filter("tower_webhook=trace")
            .with_ansi(false)
            .with_writer(|| ThreadLog)
            .init();
    });
    // A line that another thread first reached while the log was starting would stay switched off.
    tracing::callsite::rebuild_interest_cache();
    String::from_utf8(LOG.take()).unwrap()
}

pub(crate) fn openssl(arguments: &[&str], input: impl AsRef<[u8]>) -> Vec<u8> {
    let mut command = Command::new("openssl");
    command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .expect("these tests need the `openssl` command");
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_ref())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(
        output.status.success(),
        "openssl {arguments:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

pub(crate) fn hmac(digest: &str, key: impl AsRef<[u8]>, message: impl AsRef<[u8]>) -> Vec<u8> {
    openssl(
        &[
            "dgst",
            &format!("-{digest}"),
            "-binary",
            "-mac",
            "HMAC",
            "-macopt",
            &format!("hexkey:{}", hex(key)),
        ],
        message,
    )
}

pub(crate) fn digest(name: &str, message: impl AsRef<[u8]>) -> Vec<u8> {
    openssl(&["dgst", &format!("-{name}"), "-binary"], message)
}

pub(crate) fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn hex(bytes: impl AsRef<[u8]>) -> String {
    const_hex::encode(bytes)
}

pub(crate) fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// A key pair made by openssl: `RSA-2048`, `P-384`, `ED25519` and so on.
pub(crate) struct KeyPair {
    pub(crate) private: String,
    pub(crate) public: String,
    kind: &'static str,
}

impl KeyPair {
    pub(crate) fn new(kind: &'static str) -> Self {
        let (algorithm, option) = match kind.strip_prefix("RSA-") {
            Some(bits) => ("RSA", Some(format!("rsa_keygen_bits:{bits}"))),
            None if kind == "ED25519" => (kind, None),
            None => ("EC", Some(format!("ec_paramgen_curve:{kind}"))),
        };
        let mut arguments = vec!["genpkey", "-algorithm", algorithm];
        arguments.extend(option.iter().flat_map(|option| ["-pkeyopt", option]));
        let private = String::from_utf8(openssl(&arguments, "")).unwrap();
        Self {
            public: String::from_utf8(openssl(&["pkey", "-pubout"], &private)).unwrap(),
            private,
            kind,
        }
    }

    pub(crate) fn public_der(&self) -> Vec<u8> {
        openssl(&["pkey", "-pubin", "-outform", "DER"], &self.public)
    }

    pub(crate) fn sign(&self, message: impl AsRef<[u8]>) -> Vec<u8> {
        self.sign_with("sha256", message)
    }

    /// With an ECDSA signature as its two integers side by side.
    pub(crate) fn sign_jws(&self, digest: &str, message: impl AsRef<[u8]>) -> Vec<u8> {
        let signature = self.sign_with(digest, message);
        let Some(bits) = self.kind.strip_prefix("P-") else {
            return signature;
        };
        let digits = 2 * bits.parse::<usize>().unwrap().div_ceil(8);
        let listing =
            String::from_utf8(openssl(&["asn1parse", "-inform", "DER"], signature)).unwrap();
        let integers = listing
            .lines()
            .skip(1)
            .map(|line| format!("{:0>digits$}", line.rsplit(':').next().unwrap()));
        const_hex::decode(integers.collect::<String>()).unwrap()
    }

    /// `digest` may be followed by further arguments for `openssl dgst`.
    pub(crate) fn sign_with(&self, digest: &str, message: impl AsRef<[u8]>) -> Vec<u8> {
        let folder = tempfile::tempdir().unwrap();
        let [key, input] =
            ["key", "input"].map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&key, &self.private).unwrap();
        std::fs::write(&input, message).unwrap();
        match self.kind {
            "ED25519" => openssl(
                &["pkeyutl", "-sign", "-rawin", "-inkey", &key, "-in", &input],
                "",
            ),
            _ => {
                let options = format!("dgst -{digest} -sign");
                openssl(
                    &options
                        .split(' ')
                        .chain([&*key, &input])
                        .collect::<Vec<_>>(),
                    "",
                )
            }
        }
    }
}

/// A folder of the providers' own material, which is not ours to ship. If one is named, it must
/// exist.
pub(crate) fn shared(folder: &str) -> Option<PathBuf> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared");
    let path = std::env::var_os("TOWER_WEBHOOK_SHARED")
        .map_or_else(beside, PathBuf::from)
        .join(folder);
    if !path.is_dir() {
        assert!(
            std::env::var_os("TOWER_WEBHOOK_SHARED").is_none(),
            "{} is missing",
            path.display()
        );
        eprintln!("skipped: {} is missing", path.display());
        return None;
    }
    Some(path)
}

/// The files of a folder, by name. There must be some.
pub(crate) fn files(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let read = |entry: std::fs::DirEntry| {
        (
            entry.file_name().into_string().unwrap(),
            std::fs::read(entry.path()).unwrap(),
        )
    };
    let mut files: Vec<_> = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| read(entry.unwrap()))
        .collect();
    assert!(!files.is_empty(), "{} is empty", folder.display());
    files.sort();
    files
}

/// A signature that a provider published.
#[derive(Deserialize)]
pub(crate) struct Vector {
    #[serde(skip)]
    pub(crate) file: String,
    pub(crate) provider: String,
    pub(crate) key: String,
    pub(crate) method: Option<String>,
    pub(crate) url: Option<String>,
    #[serde(default)]
    pub(crate) options: std::collections::BTreeMap<String, String>,
    pub(crate) headers: std::collections::BTreeMap<String, String>,
    pub(crate) now: Option<i64>,
    body_base64: String,
    expect: String,
}

impl Vector {
    /// Those of the presets. The others are the standard's examples, and eBay's, which has no
    /// preset.
    pub(crate) fn all() -> Option<Vec<Self>> {
        let is_preset = |vector: &Self| !["rfc-9421", "ebay"].contains(&vector.provider.as_str());
        Some(
            Self::of_any_sender()?
                .into_iter()
                .filter(is_preset)
                .collect(),
        )
    }

    pub(crate) fn of_any_sender() -> Option<Vec<Self>> {
        let parse = |(file, json): (String, Vec<u8>)| Self {
            file,
            ..serde_json::from_slice(&json).unwrap()
        };
        Some(
            [shared("vectors")?, shared("more-vectors")?]
                .iter()
                .flat_map(|folder| files(folder))
                .map(parse)
                .collect(),
        )
    }

    pub(crate) fn request(&self) -> Request<Bytes> {
        let headers: Vec<_> = self
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
            .collect();
        let mut request = request(&headers, self.body());
        *request.method_mut() = self.method.as_deref().unwrap_or("POST").parse().unwrap();
        *request.uri_mut() = self.url.as_deref().unwrap_or("/").parse().unwrap();
        request
    }

    pub(crate) fn body(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(&self.body_base64).unwrap()
    }

    pub(crate) fn is_valid(&self) -> bool {
        assert!(
            ["accept", "reject"].contains(&self.expect.as_str()),
            "{}",
            self.file
        );
        self.expect == "accept"
    }
}
