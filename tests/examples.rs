//! Runs each example over a real socket.
#![allow(dead_code, reason = "the examples' `main` functions")]

#[path = "../examples/axum_server.rs"]
mod axum_server;
#[path = "../examples/first_delivery.rs"]
mod first_delivery;
#[path = "../examples/hyper_server.rs"]
mod hyper_server;
#[path = "../examples/own_provider.rs"]
mod own_provider;
#[path = "../examples/rate_limits.rs"]
mod rate_limits;
mod support;
#[path = "../examples/tonic_server.rs"]
mod tonic_server;

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use support::*;
use tokio::net::TcpListener;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower_webhook::providers::{aelix, afriex, interswitch, transfaar};
use tower_webhook::testing::Sender;

async fn listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

async fn answer(address: SocketAddr, request: Request<Bytes>) -> (u16, String) {
    let response = deliver(address, request).await;
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test]
async fn first_delivery_shows_three_fates() {
    let expected = [
        "valid          200 handled: 7000 NGN is settled",
        "tampered       401 refused: the signature does not match",
        "wrong address  403 refused: 198.51.100.9 is not on the allowlist",
    ];
    assert_eq!(first_delivery::demonstrate().await.unwrap(), expected);
}

#[tokio::test]
async fn axum_takes_every_event_of_four_providers() {
    let presets = [
        afriex::PRODUCTION,
        transfaar::PRESET,
        aelix::PRESET,
        interswitch::PRESET,
    ];
    let senders = presets.map(|preset| (preset, Sender::new(preset).unwrap()));
    let key = |setting: &str| {
        let (_, sender) = senders
            .iter()
            .find(|(preset, _)| setting.to_lowercase().starts_with(preset.name()))
            .unwrap();
        Ok(sender.key().unwrap().verifying_key().to_owned())
    };
    let address = serve(axum_server::app(key).unwrap()).await;
    for (preset, sender) in &senders {
        for sample in preset.samples() {
            let draft = sender
                .event(sample.name())
                .header("x-forwarded-for", "34.197.33.100");
            let request = draft.sign(&format!("/hooks/{}", preset.name())).unwrap();
            assert_eq!(
                deliver(address, request.clone()).await.status(),
                200,
                "{}",
                sample.name()
            );
            assert_eq!(
                deliver(address, request.map(|_| BODY.into()))
                    .await
                    .status(),
                401
            );
        }
    }
}

#[tokio::test]
async fn hyper_checks_the_peer_and_parses_the_event() {
    let sender = Sender::new(transfaar::PRESET).unwrap();
    for (allowed, expected) in [
        ("127.0.0.1", (200, "kyc_completed")),
        ("203.0.113.7", (403, "")),
    ] {
        let (listener, address) = listener().await;
        tokio::spawn(hyper_server::serve(
            listener,
            sender.provider().allow([allowed]).unwrap(),
        ));
        assert_eq!(
            answer(address, sender.event("kyc_completed").sign("/").unwrap()).await,
            (expected.0, expected.1.into())
        );
    }
}

#[tokio::test]
async fn tonic_serves_a_webhook_beside_plain_and_signed_grpc() {
    let (sender, (listener, address)) = (Sender::new(transfaar::PRESET).unwrap(), listener().await);
    let webhook = sender.provider().allow(["127.0.0.1"]).unwrap();
    tokio::spawn(tonic_server::serve(
        listener,
        webhook,
        tonic_server::ledger_client(SECRET).unwrap(),
    ));

    let request = sender
        .event("transaction")
        .sign("/hooks/transfaar")
        .unwrap();
    assert_eq!(
        answer(address, request.clone()).await,
        (200, "transaction".into())
    );
    assert_eq!(answer(address, request.map(|_| BODY.into())).await.0, 401);
    assert_eq!(
        answer(
            address,
            sender
                .event("transaction")
                .sign("/hooks/transfaar/")
                .unwrap()
        )
        .await
        .0,
        404
    );

    let channel = tonic::transport::Endpoint::new(format!("http://{address}"))
        .unwrap()
        .connect()
        .await
        .unwrap();
    let health = HealthClient::new(channel.clone())
        .check(HealthCheckRequest::default())
        .await
        .unwrap();
    assert_eq!(health.get_ref().status().as_str_name(), "SERVING");

    let call = async |message: &'static str| {
        let mut request = tonic::Request::new(Bytes::from(message));
        request.metadata_mut().insert(
            "x-signature",
            hex(hmac("sha256", SECRET, b"\0\0\0\0\x05hello"))
                .parse()
                .unwrap(),
        );
        let mut client = tonic::client::Grpc::new(channel.clone());
        client.ready().await.unwrap();
        let response = client
            .unary(
                request,
                "/example.Ledger/Book".parse().unwrap(),
                tonic_server::Raw,
            )
            .await;
        response
            .map(tonic::Response::into_inner)
            .map_err(|status| status.code())
    };
    assert_eq!(call("hullo").await, Err(tonic::Code::Unauthenticated));
    assert_eq!(
        call("hello").await,
        Ok("booked 5 bytes for ledger-client".into())
    );
    assert_eq!(
        call("hello").await,
        Ok(Bytes::new()),
        "a duplicate gets an empty message"
    );
}

#[tokio::test]
async fn forgeries_use_up_their_own_address_and_not_the_inner_limit() {
    let sender = Sender::new(transfaar::PRESET).unwrap();
    let address =
        serve(rate_limits::app(sender.provider(), 3, 2, Duration::from_hours(1)).unwrap()).await;
    let from = |chain| {
        sender
            .body(BODY)
            .header("x-forwarded-for", chain)
            .sign("/hooks/transfaar")
            .unwrap()
    };

    for (chain, expected) in [
        ("198.51.100.9", 401),
        ("198.51.100.9", 401),
        ("198.51.100.9", 401),
        ("192.0.2.1, 198.51.100.9", 429),
    ] {
        assert_eq!(
            deliver(address, from(chain).map(|_| Bytes::new()))
                .await
                .status(),
            expected
        );
    }
    for _ in 0..2 {
        assert_eq!(deliver(address, from("203.0.113.7")).await.status(), 200);
    }
    let third = tokio::time::timeout(
        Duration::from_millis(200),
        deliver(address, from("203.0.113.8")),
    )
    .await;
    assert!(
        third.is_err(),
        "the third authentic request waits for the next period"
    );
}

#[tokio::test]
async fn a_provider_of_ones_own_verifies_openssls_signature() {
    let address = serve(own_provider::app(SECRET).unwrap()).await;
    let (now, body) = (
        tower_webhook::Timestamp::now().as_second(),
        r#"{"id":"1","type":"paid","cents":250}"#,
    );
    for (time, expected) in [
        (now - 400, (401, "")),
        (now, (200, "thanks for 250 cents")),
        (now + 1, (200, "")),
    ] {
        let header = format!(
            "t={time},sig={}",
            hex(hmac("sha256", SECRET, format!("{time}.{body}")))
        );
        let mut request = request(&[("acme-signature", &header)], body);
        *request.uri_mut() = "/hooks/acme".parse().unwrap();
        assert_eq!(
            answer(address, request).await,
            (expected.0, expected.1.into())
        );
    }
}
