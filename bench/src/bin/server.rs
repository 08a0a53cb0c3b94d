//! `server CONTENDER` serves `POST /` on a free loopback port, which it prints. The key is in
//! `KEY`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use hmac::{Hmac, KeyInit, Mac};
use http::StatusCode;
use serde::de::DeserializeOwned;
use tower::BoxError;
use tower_webhook::providers::{afriex, korapay, transfaar};
use tower_webhook::{Delivery, Provider, Proxy, WebhookEvent, WebhookLayer};

/// What an application that wants little of the event would declare.
#[derive(serde::Deserialize)]
#[expect(dead_code, reason = "only parsed")]
struct Small {
    transaction_id: String,
    status: String,
    target_amount: String,
}

/// The least that serde can do with every field: it copies each into a `String`, and reads no
/// amount or time.
#[derive(serde::Deserialize)]
#[expect(dead_code, reason = "only parsed")]
struct Strings {
    event_type: String,
    transaction_id: String,
    transaction_type: String,
    status: String,
    reference: String,
    user_id: String,
    created_at: String,
    timestamp: String,
    source_currency: String,
    source_amount: String,
    target_currency: String,
    target_amount: String,
    fee: String,
    exchange_rate: String,
    sender: SenderStrings,
}

#[derive(serde::Deserialize)]
#[expect(dead_code, reason = "only parsed")]
struct SenderStrings {
    email: String,
    account_number: String,
    account_name: String,
}

fn parsed<T: DeserializeOwned>(body: &str) -> StatusCode {
    serde_json::from_str::<T>(body).map_or(StatusCode::BAD_REQUEST, used)
}

/// Only the HMAC and the parsing, in the handler itself. No middleware can do less.
fn without_middleware<T: DeserializeOwned>(key: &str) -> Result<MethodRouter, BoxError> {
    let keyed = Hmac::<sha2::Sha256>::new_from_slice(key.as_bytes())?;
    Ok(post(
        async move |head: http::request::Parts, body: String| {
            let signature = head
                .headers
                .get("x-transfaar-signature")
                .and_then(|value| const_hex::decode(value).ok());
            let verified = keyed
                .chain_update(&body)
                .verify_slice(&signature.unwrap_or_default());
            verified.map_or(StatusCode::UNAUTHORIZED, |()| parsed::<T>(&body))
        },
    ))
}

fn used<T>(value: T) -> StatusCode {
    std::hint::black_box(value);
    StatusCode::OK
}

/// The middleware that axum's users write for themselves.
async fn by_hand(
    State(secret): State<Arc<str>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    if peer.ip() != IpAddr::V4(Ipv4Addr::LOCALHOST) {
        return Err(StatusCode::FORBIDDEN);
    }
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(body, 1 << 20)
        .await
        .map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?;
    let signature = head
        .headers
        .get("x-transfaar-signature")
        .and_then(|value| const_hex::decode(value).ok());
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    mac.update(&body);
    mac.verify_slice(&signature.ok_or(StatusCode::UNAUTHORIZED)?)
        .map_err(|_| StatusCode::UNAUTHORIZED)?;
    Ok(next.run(Request::from_parts(head, Body::from(body))).await)
}

fn app(contender: &str, key: &str) -> Result<Router, BoxError> {
    let local = |provider: Provider| provider.allow(["127.0.0.1"]).map(WebhookLayer::new);
    let route = match contender {
        "bare" => post(async |body: Bytes| used(body)),
        "parse-only" => post(async |body: String| parsed::<transfaar::Event>(&body)),
        "parse-strings" => post(async |body: String| parsed::<Strings>(&body)),
        "no-middleware" => without_middleware::<transfaar::Event>(key)?,
        "no-middleware-small" => without_middleware::<Small>(key)?,
        "from-fn" => post(async |Json(event): Json<transfaar::Event>| used(event))
            .route_layer(from_fn_with_state(Arc::from(key), by_hand)),
        "hmac" => post(async |event: WebhookEvent<transfaar::Event>| used(event))
            .route_layer(local(transfaar::provider(key)?)?),
        "from-fn-small" => post(async |Json(event): Json<Small>| used(event))
            .route_layer(from_fn_with_state(Arc::from(key), by_hand)),
        "hmac-small" => post(async |event: WebhookEvent<Small>| used(event))
            .route_layer(local(transfaar::provider(key)?)?),
        "large" => post(async |event: WebhookEvent<transfaar::Event>| used(event))
            .route_layer(local(transfaar::provider(key)?)?.body_limit(16 << 20)),
        "public-key" => post(async |event: WebhookEvent<afriex::Event>| used(event))
            .route_layer(local(afriex::sandbox(key)?)?),
        // What the layer is spared by checking on another thread.
        "public-key-inline" => {
            let provider = afriex::sandbox(key)?;
            post(async move |head: http::request::Parts, body: Bytes| {
                provider
                    .verify(&Request::from_parts(head, body))
                    .map_or(StatusCode::UNAUTHORIZED, used)
            })
        }
        "proxied" => {
            let provider = transfaar::provider(key)?.allow(["127.0.0.7"])?;
            let client = async |delivery: Delivery| {
                delivery
                    .client_ip()
                    .map(|ip| ip.to_string())
                    .unwrap_or_default()
            };
            post(client).route_layer(
                WebhookLayer::new(provider).behind(Proxy::x_forwarded_for(["127.0.0.1"])?),
            )
        }
        other => return Err(format!("no contender is named {other}").into()),
    };
    // A scheme that parses JSON before it verifies, for the fault scripts.
    let signed_fields =
        post(async || ()).route_layer(WebhookLayer::new(korapay::provider("unused")?));
    Ok(Router::new()
        .route("/", route)
        .route("/fields", signed_fields)
        .route("/health", get(async || ()))
        .with_state(()))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let app = app(
        &std::env::args().nth(1).unwrap_or_default(),
        &std::env::var("KEY")?,
    )?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?.port());
    Ok(axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?)
}
