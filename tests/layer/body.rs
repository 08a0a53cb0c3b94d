use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::routing::post;
use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use serde_json::{Value, json};
use tower_webhook::{Body, Delivery, RejectionKind, WebhookEvent, WebhookLayer};

use crate::support::*;

fn streamed(frames: impl futures_util::Stream<Item = Bytes> + Send + 'static) -> Request<Body> {
    valid().map(|_| Body::from_stream(frames.map(Ok::<_, Infallible>)))
}

fn stalled(bytes: usize) -> Request<Body> {
    streamed(stream::iter([Bytes::from(vec![b' '; bytes])]).chain(stream::pending()))
}

#[tokio::test]
async fn the_handler_sees_the_exact_bytes() {
    let app = echo(WebhookLayer::new(provider()));
    for body in [&br#"{ "b":1.0,  "a":2 }"#[..], b"", b"\xff\x00not json"] {
        let response = send(&app, signed(body)).await;
        assert_eq!(
            (response.status().as_u16(), bytes(response).await),
            (200, Bytes::from(body))
        );
    }
}

#[tokio::test]
async fn a_body_in_one_frame_is_not_copied() {
    let address = async |delivery: Delivery, body: Bytes| {
        format!("{:p} {:p}", delivery.body().as_ptr(), body.as_ptr())
    };
    let app = Router::new()
        .route("/", post(address))
        .route_layer(WebhookLayer::new(provider()));
    let body = Bytes::from(BODY.as_bytes().to_vec());
    let expected = format!("{0:p} {0:p}", body.as_ptr());
    assert_eq!(
        bytes(send(&app, valid().map(|_| body.clone())).await).await,
        expected
    );
    assert_eq!(
        bytes(send(&app, streamed(stream::iter([body]))).await).await,
        expected
    );
}

#[tokio::test]
async fn typed_parsing_copes_with_what_surrounds_json() {
    let handler = async |WebhookEvent(event): WebhookEvent<Value>| event.to_string();
    let app = Router::new()
        .route("/", post(handler))
        .route_layer(WebhookLayer::new(provider()));
    for body in [
        format!("\u{feff}{BODY}"),
        format!(" \r\n{BODY}\r\n"),
        format!("{BODY}\0"),
    ] {
        for content_type in [
            "text/plain",
            "application/x-www-form-urlencoded",
            "application/json; charset=utf-8",
        ] {
            let mut request = signed(&body);
            request
                .headers_mut()
                .insert("content-type", content_type.parse().unwrap());
            assert_eq!(
                bytes(send(&app, request).await).await,
                json!({"id": "evt_1"}).to_string(),
                "{body:?}"
            );
        }
    }
}

#[tokio::test]
async fn the_limit_is_exact() {
    let app = echo(WebhookLayer::new(provider()).body_limit(1024));
    assert_eq!(status(&app, signed([b'a'; 1024])).await, 200);
    assert_eq!(
        refusal(&send(&app, signed([b'a'; 1025])).await),
        (413, RejectionKind::BodyTooLarge)
    );

    let app = echo(WebhookLayer::new(provider()));
    assert_eq!(status(&app, signed(vec![b'a'; 1 << 20])).await, 200);
    assert_eq!(status(&app, signed(vec![b'a'; (1 << 20) + 1])).await, 413);
}

#[tokio::test]
async fn an_endless_body_is_refused_one_frame_past_the_limit() {
    let (frames, app) = (
        Counter::default(),
        echo(WebhookLayer::new(provider()).body_limit(1024)),
    );
    let counter = frames.clone();
    let endless =
        stream::repeat(Bytes::from_static(&[b'a'; 100])).inspect(move |_| _ = counter.next());
    assert_eq!(status(&app, streamed(endless)).await, 413);
    assert_eq!(frames.get(), 11);
}

#[tokio::test]
async fn endless_empty_frames_meet_the_deadline() {
    let app = echo(WebhookLayer::new(provider()).upload_timeout(Duration::from_millis(20)));
    assert_eq!(
        status(&app, streamed(stream::repeat(Bytes::new()))).await,
        408
    );
}

#[tokio::test]
async fn a_refused_length_or_address_costs_no_read() {
    let unread = || streamed(stream::poll_fn(|_| panic!("the body was read")));
    let mut huge = unread();
    huge.headers_mut().insert("content-length", u64::MAX.into());
    assert_eq!(
        status(&echo(WebhookLayer::new(provider())), huge).await,
        413
    );

    let app = echo(WebhookLayer::new(
        provider().allow(["203.0.113.7"]).unwrap(),
    ));
    assert_eq!(status(&app, from("198.51.100.9", unread())).await, 403);
}

#[tokio::test]
async fn an_announced_length_allocates_nothing() {
    let mut request = streamed(stream::iter([Bytes::from(BODY)]));
    request
        .headers_mut()
        .insert("content-length", (1_u64 << 60).into());
    assert_eq!(
        status(
            &echo(WebhookLayer::new(provider()).body_limit(usize::MAX)),
            request
        )
        .await,
        200
    );
}

#[tokio::test(start_paused = true)]
async fn the_deadline_is_for_the_whole_upload() {
    let trickle = stream::repeat(())
        .then(|()| tokio::time::sleep(Duration::from_secs(3)))
        .map(|()| Bytes::from(" "));
    let started = tokio::time::Instant::now();
    let response = send(&echo(WebhookLayer::new(provider())), streamed(trickle)).await;
    assert_eq!(refusal(&response), (408, RejectionKind::UploadTimeout));
    assert_eq!(started.elapsed().as_secs(), 10);
}

#[tokio::test(start_paused = true)]
async fn stalled_uploads_are_evicted_oldest_first_and_keep_nobody_out() {
    let app = echo(WebhookLayer::new(provider()).upload_budget(10_000));
    let mut uploads = Vec::new();
    for _ in 0..2000 {
        let app = app.clone();
        uploads.push(tokio::spawn(
            async move { status(&app, stalled(1000)).await },
        ));
        tokio::task::yield_now().await;
    }
    let pause = |piece| async move {
        (
            tokio::time::sleep(Duration::from_millis(50)).await,
            Bytes::from(piece),
        )
            .1
    };
    assert_eq!(
        status(
            &app,
            streamed(stream::iter([&BODY[..5], &BODY[5..]]).then(pause))
        )
        .await,
        200
    );
    assert_eq!(status(&app, valid()).await, 200);

    let statuses: Vec<_> = futures_util::future::try_join_all(uploads).await.unwrap();
    assert_eq!(statuses, [vec![503; 1991], vec![408; 9]].concat());
}

#[tokio::test]
async fn a_body_larger_than_the_budget_passes_alone() {
    let app = echo(WebhookLayer::new(provider()).upload_budget(4));
    assert_eq!(
        status(
            &app,
            streamed(stream::iter(BODY.as_bytes().chunks(3).map(Bytes::from)))
        )
        .await,
        200
    );
}

#[tokio::test]
async fn a_broken_body_is_a_400() {
    let frames = stream::iter([Ok(Bytes::from(BODY)), Err(std::io::Error::other("reset"))]);
    let response = send(
        &echo(WebhookLayer::new(provider())),
        valid().map(|_| Body::from_stream(frames)),
    )
    .await;
    assert_eq!(refusal(&response), (400, RejectionKind::BodyUnreadable));
}

#[tokio::test]
async fn trailers_are_replayed_and_never_taken_for_headers() {
    let app = echo(WebhookLayer::new(provider()));
    let trailers = HeaderMap::from_iter([(HEADER.parse().unwrap(), SIGNATURE.parse().unwrap())]);
    let body = || {
        let frames = [
            Frame::data(Bytes::from(BODY)),
            Frame::trailers(trailers.clone()),
        ];
        Body::new(StreamBody::new(stream::iter(
            frames.map(Ok::<_, Infallible>),
        )))
    };
    let echoed = send(&app, valid().map(|_| body()))
        .await
        .into_body()
        .collect()
        .await
        .unwrap();
    assert_eq!(echoed.trailers(), Some(&trailers));
    assert_eq!(status(&app, request(&[], "").map(|_| body())).await, 401);
}

#[tokio::test]
async fn only_so_many_slow_checks_run_at_once_and_the_others_get_503() {
    // A large body is checked on a blocking thread, where this clock holds the check up until the
    // gate opens.
    let gate = Arc::new(OnceLock::new());
    let opened = gate.clone();
    let provider = provider().clock(move || *opened.wait());
    let (app, _) = counting(WebhookLayer::new(provider).slow_check_limit(3.try_into().unwrap()));
    let large = signed(vec![b' '; 300 << 10]);
    let mut answers: FuturesUnordered<_> = (0..5).map(|_| status(&app, large.clone())).collect();
    let first_two = answers.by_ref().take(2);
    let refused =
        tokio::time::timeout(Duration::from_secs(40), first_two.collect::<Vec<_>>()).await;
    gate.set(tower_webhook::Timestamp::now()).unwrap();
    assert_eq!(refused, Ok(vec![503; 2]));
    assert_eq!(answers.collect::<Vec<_>>().await, [200; 3]);
}
