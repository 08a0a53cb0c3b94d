//! No header panics, and nothing that a caller writes left of its own address changes that address.
#![no_main]

use std::convert::Infallible;
use std::future::ready;
use std::net::IpAddr;
use std::sync::LazyLock;

use futures_util::FutureExt;
use http::{HeaderValue, Request};
use tower::{Layer, ServiceExt, service_fn};
use tower_webhook::{ClientIp, ClientIpLayer, PeerAddr, Proxy};

/// Each proxy, its header, and what it appends.
static PROXIES: LazyLock<Vec<(ClientIpLayer, &str, Option<&str>)>> = LazyLock::new(|| {
    let trusted = ["10.0.0.0/8"];
    let proxies = [
        (
            Proxy::x_forwarded_for(trusted),
            "x-forwarded-for",
            Some(", 198.51.100.9, 10.0.0.2"),
        ),
        (
            Proxy::hops(2, trusted),
            "x-forwarded-for",
            Some(", 198.51.100.9, 10.0.0.2"),
        ),
        (
            Proxy::forwarded(trusted),
            "forwarded",
            Some(r#", for=198.51.100.9;host="a,b", for=10.0.0.2"#),
        ),
        (Proxy::header("x-real-ip", trusted), "x-real-ip", None),
        (
            Proxy::header("cloudfront-viewer-address", trusted),
            "cloudfront-viewer-address",
            None,
        ),
    ];
    proxies
        .map(|(proxy, name, appended)| {
            (ClientIpLayer::new().behind(proxy.unwrap()), name, appended)
        })
        .into()
});

fn client(layer: &ClientIpLayer, name: &str, line: HeaderValue) -> Option<IpAddr> {
    let request = Request::builder()
        .header(name, line)
        .extension(PeerAddr([10, 0, 0, 1].into()))
        .body(())
        .unwrap();
    let read = |request: Request<()>| {
        ready(Ok::<_, Infallible>(
            request.extensions().get::<ClientIp>().copied(),
        ))
    };
    layer
        .layer(service_fn(read))
        .oneshot(request)
        .now_or_never()?
        .ok()?
        .map(ClientIp::ip)
}

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    let Ok(value) = HeaderValue::from_bytes(line) else {
        return;
    };
    for (layer, name, appended) in PROXIES.iter() {
        assert!(
            client(layer, name, value.clone())
                .is_none_or(|address| address == address.to_canonical())
        );
        if let Some(appended) = appended {
            let value = HeaderValue::from_bytes(&[line, appended.as_bytes()].concat()).unwrap();
            assert_eq!(client(layer, name, value), Some([198, 51, 100, 9].into()));
        }
        // So that an address can be the last thing in the input, too.
        client(
            layer,
            name,
            HeaderValue::from_bytes(&[b"for=\"", line, b"\""].concat()).unwrap(),
        );
    }
});
