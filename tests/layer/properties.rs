use std::convert::Infallible;

use axum::Router;
use bytes::Bytes;
use fastrand::Rng;
use futures_util::{StreamExt, stream};
use http::HeaderValue;
use serde_json::Value;
use tower_webhook::delivery::Payload;
use tower_webhook::providers::Preset;
use tower_webhook::signature::Coverage;
use tower_webhook::{Body, Delivery, Proxy, WebhookLayer};

use crate::support::*;

#[tokio::test]
async fn any_split_into_frames_gives_one_result() {
    let mut rng = Rng::with_seed(1);
    let app = echo(WebhookLayer::new(provider()).body_limit(600));
    for size in [0, 1, 2, 599, 600, 601] {
        let body = Bytes::from_iter((0..size).map(|_| rng.u8(..)));
        let whole = signed(&body);
        let expected = if size > 600 {
            (413, Bytes::new())
        } else {
            (200, body.clone())
        };
        for _ in 0..50 {
            let (mut rest, mut frames, longest) = (body.clone(), Vec::new(), rng.usize(1..700));
            while !rest.is_empty() {
                frames.push((
                    rest.split_to(rng.usize(..=longest.min(rest.len()))),
                    rng.bool(),
                ));
            }
            let frames = stream::iter(frames).then(async |(frame, late)| {
                if late {
                    tokio::task::yield_now().await;
                }
                Ok::<_, Infallible>(frame)
            });
            let response = send(&app, whole.clone().map(|_| Body::from_stream(frames))).await;
            assert_eq!(
                (response.status().as_u16(), bytes(response).await),
                expected
            );
        }
    }
}

#[test]
fn any_changed_signed_byte_is_refused() {
    let mut rng = Rng::with_seed(2);
    let is_whole = |preset: &&Preset| {
        preset
            .scheme()
            .is_some_and(|scheme| scheme.coverage() == Coverage::WholeBody)
    };
    for preset in Preset::all().iter().filter(is_whole) {
        let (sender, sample) = (sender_of(*preset, 0), preset.samples()[0].body());
        let is_form = !sample.starts_with(['{', '[']);
        if is_form && preset.name() != "twilio" {
            // A form is signed as it is decoded, so `%2f` may stand for `%2F`. The table of presets
            // changes its fields.
            continue;
        }
        let request = sender.body(if is_form {
            sample.replace('=', ":").replace("Message", "{")
        } else {
            sample.into()
        });
        let request = request.sign("/").unwrap();
        assert!(sender.provider().verify(&request).is_ok(), "{preset:?}");
        for _ in 0..if sender.key().unwrap().kind().is_some() {
            3
        } else {
            100
        } {
            let mut body = request.body().to_vec();
            body[rng.usize(..request.body().len())] ^= rng.u8(1..);
            assert!(
                sender
                    .provider()
                    .verify(&request.clone().map(|_| body.into()))
                    .is_err(),
                "{preset:?}"
            );
        }
    }
}

#[tokio::test]
async fn nothing_left_of_the_first_untrusted_hop_changes_the_address() {
    const PIECES: [&[u8]; 12] = [
        b",",
        b";",
        b"\"",
        b"\\",
        b" ",
        b"for=",
        b"203.0.113.7",
        b"10.0.0.2",
        b"[",
        b"::1",
        b"\xff",
        b"unknown",
    ];
    let mut rng = Rng::with_seed(3);
    let trusted = ["10.0.0.0/8"];
    let forms = [
        (
            Proxy::x_forwarded_for(trusted),
            "x-forwarded-for",
            ", 198.51.100.9, 10.0.0.2",
        ),
        (
            Proxy::hops(2, trusted),
            "x-forwarded-for",
            ", 198.51.100.9, 10.0.0.2",
        ),
        (
            Proxy::forwarded(trusted),
            "forwarded",
            r#", for=198.51.100.9;host="a,b", for="10.0.0.2:80""#,
        ),
    ];
    for (proxy, name, appended) in forms {
        let show = async |delivery: Delivery| format!("{:?}", delivery.client_ip());
        let app = Router::new()
            .fallback(show)
            .layer(WebhookLayer::new(provider()).behind(proxy.unwrap()));
        for _ in 0..1000 {
            let mut line: Vec<u8> = (0..rng.usize(..12))
                .flat_map(|_| PIECES[rng.usize(..PIECES.len())])
                .copied()
                .collect();
            line.extend(appended.bytes());
            let mut request = from("10.0.0.1", valid());
            request
                .headers_mut()
                .insert(name, HeaderValue::from_bytes(&line).unwrap());
            assert_eq!(
                bytes(send(&app, request).await).await,
                "Some(198.51.100.9)",
                "{}",
                line.escape_ascii()
            );
        }
    }
}

/// Few names, so that they repeat, and some that a pointer must escape or could take for an index.
const STEPS: [&str; 9] = ["a", "b", "", "0", "1", "01", "+1", "a/b", "~1"];

fn any_json(rng: &mut Rng, depth: u32) -> String {
    let scalars = [
        "null",
        "true",
        "-7",
        "-0",
        "1.5",
        "18446744073709551615",
        "18446744073709551616",
        r#""""#,
        r#""\u00e9\n""#,
    ];
    match if depth == 0 { 0 } else { rng.u8(..4) } {
        0 => rng.choice(scalars).unwrap().to_owned(),
        1 => format!(
            "[{}]",
            (0..rng.u8(..4))
                .map(|_| any_json(rng, depth - 1))
                .collect::<Vec<_>>()
                .join(",")
        ),
        _ => {
            let members = (0..rng.u8(..8)).map(|_| {
                format!(
                    "{:?}:{}",
                    rng.choice(STEPS).unwrap(),
                    any_json(rng, depth - 1)
                )
            });
            format!("{{{}}}", members.collect::<Vec<_>>().join(","))
        }
    }
}

#[test]
fn any_pointer_finds_what_serde_json_finds() {
    let (mut rng, mut found) = (Rng::with_seed(4), 0);
    for _ in 0..500 {
        let body = any_json(&mut rng, 3);
        let (tree, payload) = (
            serde_json::from_str::<Value>(&body).unwrap(),
            Payload::new(body.clone()),
        );
        for _ in 0..40 {
            let steps = (0..rng.u8(..4)).map(|_| {
                rng.choice(STEPS)
                    .unwrap()
                    .replace('~', "~0")
                    .replace('/', "~1")
            });
            let pointer = steps.map(|step| format!("/{step}")).collect::<String>();
            let pointer = if rng.u8(..20) == 0 {
                pointer.trim_start_matches('/')
            } else {
                &pointer
            };
            let expected = match tree.pointer(pointer) {
                Some(Value::String(text)) if !text.is_empty() => Some(text.clone()),
                Some(value) if value.is_boolean() || value.is_i64() || value.is_u64() => {
                    Some(value.to_string())
                }
                _ => None,
            };
            found += usize::from(expected.is_some());
            assert_eq!(
                payload.text(pointer).map(String::from),
                expected,
                "{pointer} in {body}"
            );
        }
    }
    assert!(found > 500, "{found}");
}
