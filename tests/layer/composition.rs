use std::convert::Infallible;
use std::task::Poll;
use std::time::Duration;

use axum::Router;
use axum::error_handling::HandleErrorLayer;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::post;
use futures_util::{poll, stream};
use http::StatusCode;
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt};
use tower_http::trace::TraceLayer;
use tower_test::mock;
use tower_webhook::layer::BesideGrpcLayer;
use tower_webhook::providers::afriex;
use tower_webhook::testing::Sender;
use tower_webhook::{Body, Delivery, WebhookLayer};

use crate::support::*;

#[tokio::test]
async fn the_inner_service_is_awaited_only_after_verification() {
    let (inner, mut handle) = mock::pair::<Request, Response>();
    handle.allow(0);
    let mut service = WebhookLayer::new(provider()).without_hints().layer(inner);
    let ready = ServiceExt::<Request>::ready(&mut service).await.unwrap();
    assert_eq!(
        ready
            .call(request(&[], BODY).map(Body::from))
            .await
            .unwrap()
            .status(),
        401
    );

    let mut waiting = ready.call(valid().map(Body::from));
    assert!(poll!(&mut waiting).is_pending());
    assert!(handle.poll_request().is_pending());

    handle.allow(1);
    assert!(poll!(&mut waiting).is_pending());
    let Poll::Ready(Some((request, respond))) = handle.poll_request() else {
        panic!("not called")
    };
    assert_eq!(Delivery::of(&request).unwrap().body(), BODY);
    respond.send_response(Response::new(Body::empty()));
    assert_eq!(waiting.await.unwrap().status(), 200);
}

#[tokio::test]
async fn the_inner_error_comes_through() {
    let (inner, mut handle) = mock::pair::<Request, Response>();
    handle.send_error("not ready");
    let error = WebhookLayer::new(provider())
        .layer(inner)
        .oneshot(valid().map(Body::from))
        .await
        .unwrap_err();
    assert_eq!(error.to_string(), "not ready");
}

#[tokio::test]
async fn it_works_on_either_side_of_other_middleware() {
    macro_rules! check {
        ($other:expr) => {
            let route = || {
                Router::new().route(
                    "/",
                    post(async |delivery: Delivery| delivery.body().clone()),
                )
            };
            let layer = WebhookLayer::new(provider());
            let outside = route().layer(ServiceBuilder::new().layer($other).layer(layer.clone()));
            let inside = route().layer(ServiceBuilder::new().layer(layer).layer($other));
            for app in [outside, inside] {
                assert_eq!(bytes(send(&app, valid()).await).await, BODY);
                assert_eq!(status(&app, request(&[], BODY)).await, 401);
            }
        };
    }
    let to_status = || HandleErrorLayer::new(async |_: BoxError| StatusCode::SERVICE_UNAVAILABLE);
    check!(from_fn(async |request: Request, next: Next| next
        .run(request)
        .await));
    check!(TraceLayer::new_for_http());
    check!(GlobalConcurrencyLimitLayer::new(1));
    check!(
        ServiceBuilder::new()
            .layer(to_status())
            .buffer::<Request>(4)
    );
}

#[tokio::test(start_paused = true)]
async fn slow_forgeries_do_not_hold_a_concurrency_limit() {
    let layers = ServiceBuilder::new()
        .layer(WebhookLayer::new(provider()))
        .concurrency_limit(1);
    let service = layers.service_fn(async |_| Ok::<_, Infallible>(Response::new(Body::empty())));
    let stalled =
        || valid().map(|_| Body::from_stream(stream::pending::<Result<String, Infallible>>()));
    for _ in 0..3 {
        tokio::spawn(service.clone().oneshot(stalled()));
    }
    tokio::task::yield_now().await;
    let response = tokio::time::timeout(
        Duration::from_millis(1),
        service.oneshot(valid().map(Body::from)),
    )
    .await;
    assert_eq!(response.unwrap().unwrap().status(), 200);
}

#[tokio::test]
async fn slow_checks_leave_the_serving_thread() {
    let sender = Sender::new(afriex::SANDBOX).unwrap();
    let (serving, checks) = (std::thread::current().id(), Counter::default());
    let elsewhere = checks.clone();
    let provider = sender.provider().clock(move || {
        if std::thread::current().id() != serving {
            elsewhere.next();
        }
        tower_webhook::Timestamp::now()
    });
    assert_eq!(
        status(
            &echo(WebhookLayer::new(provider)),
            sender.body(BODY).request("/").unwrap()
        )
        .await,
        200
    );
    assert_eq!(checks.get(), 1);
}

#[tokio::test]
async fn grpc_mode_never_answers_200_to_a_refused_http_webhook() {
    let app = echo(WebhookLayer::new(provider()).grpc());
    assert_eq!(
        status(&app, request(&[("content-type", "application/json")], BODY)).await,
        401
    );
    let call = send(
        &app,
        request(&[("content-type", "application/grpc+proto")], BODY),
    )
    .await;
    assert_eq!(
        (
            call.status().as_u16(),
            call.headers()["grpc-status"].as_bytes()
        ),
        (200, &b"16"[..])
    );
}

#[tokio::test]
async fn on_tonic_a_wrong_path_an_interceptor_and_a_timeout_never_answer_a_webhook_with_200() {
    let webhooks = Router::new()
        .route("/", post(async || ()))
        .route("/slow", post(std::future::pending::<()>));
    let webhooks = BesideGrpcLayer::new(webhooks.route_layer(WebhookLayer::new(provider())));
    let start = async |webhooks: BesideGrpcLayer<Router>| {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let refuse = tonic::service::InterceptorLayer::new(|_| {
            Err(tonic::Status::unauthenticated("no token"))
        });
        let mut server = tonic::transport::Server::builder()
            .accept_http1(true)
            .layer(webhooks)
            .layer(refuse);
        let server = server.add_service(tonic_health::server::health_reporter().1);
        tokio::spawn(
            server.serve_with_incoming(tonic::transport::server::TcpIncoming::from(listener)),
        );
        address
    };
    let address = start(webhooks.clone()).await;
    for (path, expected) in [
        ("/", 200),
        ("/wrong", 404),
        ("/grpc.health.v1.Health/Check", 404),
    ] {
        let response = deliver(address, at(path, valid())).await;
        assert_eq!(
            (
                response.status().as_u16(),
                response.headers().get("grpc-status")
            ),
            (expected, None),
            "{path}"
        );
    }
    let call = deliver(
        address,
        request(&[("content-type", "application/grpc")], ""),
    )
    .await;
    assert_eq!(
        call.headers()["grpc-status"],
        "16",
        "gRPC still meets the interceptor"
    );

    let hasty = start(webhooks.timeout(Duration::from_millis(1))).await;
    assert_eq!(deliver(hasty, at("/slow", valid())).await.status(), 503);
}

#[tokio::test(start_paused = true)]
async fn a_late_grpc_call_beside_webhooks_exceeds_its_deadline() {
    let stalled = Router::new().fallback(std::future::pending::<()>);
    let service = BesideGrpcLayer::new(Router::new())
        .timeout(Duration::from_secs(1))
        .layer(stalled);
    let answer = service
        .oneshot(request(&[("content-type", "application/grpc")], "").map(Body::from))
        .await
        .unwrap();
    assert_eq!(answer.headers()["grpc-status"], "4");
}
