//! The crate with no feature on. Run it alone, so that no other package adds one:
//! `cargo test -p tower-webhook-minimal`.

use std::convert::Infallible;
use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Bytes;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower::ServiceBuilder;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::providers::{afriex, transfaar};
use tower_webhook::{Body, PeerAddr, WebhookEvent, WebhookLayer};

const SECRET: &str = "a-secret";
const EVENT: &str =
    r#"{"event_type":"kyc_completed","customer_id":"c1","status":"PASS","timestamp":1772442904}"#;

fn openssl(arguments: &[&str], input: &str) -> String {
    let mut child = Command::new("openssl")
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
}

async fn serve(allowed: &str) -> SocketAddr {
    let provider = transfaar::provider(SECRET)
        .unwrap()
        .allow([allowed])
        .unwrap();
    let layer = WebhookLayer::new(provider).deduplicate(MemoryStore::new());
    let handler = async |request: Request<Body>| {
        let event = WebhookEvent::<transfaar::Event>::of(&request).unwrap();
        Ok::<_, Infallible>(Response::new(Full::new(Bytes::from(
            event.as_str().to_owned(),
        ))))
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, peer)) = listener.accept().await {
            let with_peer = move |mut request: Request<_>| {
                request.extensions_mut().insert(PeerAddr(peer.ip()));
                request
            };
            let service = ServiceBuilder::new()
                .map_request(with_peer)
                .layer(layer.clone())
                .service_fn(handler);
            let server = hyper::server::conn::http1::Builder::new();
            tokio::spawn(
                server.serve_connection(TokioIo::new(stream), TowerToHyperService::new(service)),
            );
        }
    });
    address
}

/// Sends `body` with the signature of `EVENT`, and returns the answer's status and body.
async fn deliver(address: SocketAddr, body: &str) -> (u16, String) {
    let signature = openssl(&["dgst", "-sha256", "-r", "-hmac", SECRET], EVENT);
    let (signature, length) = (&signature[..64], body.len());
    let head = format!(
        "x-transfaar-signature: {signature}\r\ncontent-length: {length}\r\nconnection: close"
    );
    let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
    stream
        .write_all(format!("POST / HTTP/1.1\r\nhost: test\r\n{head}\r\n\r\n{body}").as_bytes())
        .await
        .unwrap();
    stream.read_to_string(&mut answer).await.unwrap();
    (
        answer[9..12].parse().unwrap(),
        answer.split_once("\r\n\r\n").unwrap().1.to_owned(),
    )
}

#[tokio::test]
async fn an_hmac_delivery_is_handled_once_and_a_forgery_never() {
    let address = serve("127.0.0.1").await;
    assert_eq!(deliver(address, &EVENT.replace("c1", "c2")).await.0, 401);
    assert_eq!(deliver(address, EVENT).await, (200, "kyc_completed".into()));
    assert_eq!(deliver(address, EVENT).await, (200, String::new()));
    assert_eq!(deliver(serve("203.0.113.7").await, EVENT).await.0, 403);
}

#[test]
fn a_public_key_is_refused_with_the_feature_that_it_needs() {
    let private = openssl(
        &[
            "genpkey",
            "-algorithm",
            "EC",
            "-pkeyopt",
            "ec_paramgen_curve:P-384",
        ],
        "",
    );
    let error = afriex::sandbox(openssl(&["pkey", "-pubout"], &private))
        .unwrap_err()
        .to_string();
    assert!(error.contains("rust-crypto"), "{error}");
}
