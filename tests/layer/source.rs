use std::net::SocketAddr;

use axum::extract::connect_info::MockConnectInfo;
use axum::routing::post;
use axum::{Extension, Router};
use tower_webhook::{
    ClientIp, ClientIpLayer, ConfigErrorKind, Delivery, Provider, Proxy, RejectionKind,
    WebhookLayer,
};

use crate::support::*;

const SENDER: &str = "203.0.113.7";
const XFF: &str = "x-forwarded-for";

fn guarded() -> Provider {
    provider().allow([SENDER, "2001:db8::/48"]).unwrap()
}

async fn through(proxy: Option<Proxy>, peer: &str, headers: &[(&str, &str)]) -> u16 {
    let layer = proxy
        .into_iter()
        .fold(WebhookLayer::new(guarded()), WebhookLayer::behind);
    status(
        &echo(layer),
        from(
            peer,
            request(&[headers, &[(HEADER, SIGNATURE)]].concat(), BODY),
        ),
    )
    .await
}

#[tokio::test]
async fn x_forwarded_for_is_read_from_the_right() {
    let cases: [(&[&str], u16); 16] = [
        (&["203.0.113.7"], 200),
        (&["203.0.113.7:51000"], 200),
        (&["::ffff:203.0.113.7"], 200),
        (&["2001:db8::1"], 200),
        (&["[2001:db8::1]"], 200),
        (&["[2001:db8::1]:4711"], 200),
        (&["203.0.113.7, 192.0.2.5"], 200),
        (&["nonsense, 203.0.113.7,10.1.1.1"], 200),
        (&["198.51.100.9", "203.0.113.7", "10.1.1.1"], 200),
        (&["203.0.113.7, 198.51.100.9"], 403),
        (&["203.0.113.7", "198.51.100.9"], 403),
        (&["203.0.113.7, unknown"], 403),
        (&["203.0.113.7,"], 403),
        (&["10.1.1.1"], 403),
        (&[""], 403),
        (&[], 403),
    ];
    for (lines, expected) in cases {
        let proxy = Proxy::x_forwarded_for(["10.0.0.0/8", "192.0.2.0/24"]).ok();
        let headers: Vec<_> = lines.iter().map(|line| (XFF, *line)).collect();
        assert_eq!(
            through(proxy, "10.0.0.1", &headers).await,
            expected,
            "{lines:?}"
        );
    }
}

#[tokio::test]
async fn forwarded_is_read_from_the_right_and_minds_quotes() {
    let cases = [
        ("for=203.0.113.7", 200),
        (r#"proto=https;For="[2001:db8::1]:4711", for=10.1.1.1"#, 200),
        (r#"for="unclosed, for=203.0.113.7;proto=https"#, 200),
        (r#"for=203.0.113.7;host="a\",b""#, 200),
        ("for=203.0.113.7, for=_hidden", 403),
        ("for=203.0.113.7, for=unknown", 403),
        ("for=203.0.113.7, proto=https", 403),
        ("for=198.51.100.9;for=203.0.113.7", 403),
        (r#"for=198.51.100.9;host="x,for=203.0.113.7;y=z""#, 403),
        (r#"for=198.51.100.9;host="x,for=203.0.113.7;y=\"z""#, 403),
    ];
    for (line, expected) in cases {
        assert_eq!(
            through(
                Proxy::forwarded(["10.0.0.0/8"]).ok(),
                "10.0.0.1",
                &[("forwarded", line)]
            )
            .await,
            expected,
            "{line}"
        );
    }
}

#[tokio::test]
async fn hop_counts_and_single_headers() {
    let hops = || Proxy::hops(2, ["10.0.0.0/8"]).ok();
    assert_eq!(
        through(
            hops(),
            "10.0.0.1",
            &[(XFF, "198.51.100.9,203.0.113.7,192.0.2.5")]
        )
        .await,
        200
    );
    assert_eq!(
        through(
            hops(),
            "10.0.0.1",
            &[(XFF, "203.0.113.7,198.51.100.9,192.0.2.5")]
        )
        .await,
        403
    );
    assert_eq!(through(hops(), "10.0.0.1", &[(XFF, SENDER)]).await, 403);
    assert_eq!(
        through(
            hops(),
            "10.0.0.1",
            &[(XFF, "198.51.100.9"), (XFF, "203.0.113.7,192.0.2.5")]
        )
        .await,
        403
    );
    assert_eq!(
        through(
            Proxy::insecure_hops(1).ok(),
            "198.51.100.9",
            &[(XFF, SENDER)]
        )
        .await,
        200
    );

    let fly = || Proxy::fly(["172.16.0.0/12"]).ok();
    assert_eq!(
        through(fly(), "172.16.0.2", &[("fly-client-ip", SENDER)]).await,
        200
    );
    assert_eq!(
        through(
            fly(),
            "172.16.0.2",
            &[("fly-client-ip", SENDER), ("fly-client-ip", SENDER)]
        )
        .await,
        403
    );
    assert_eq!(
        through(
            fly(),
            "172.16.0.2",
            &[("fly-client-ip", "198.51.100.9, 203.0.113.7")]
        )
        .await,
        403
    );
    assert_eq!(
        through(
            Some(Proxy::cloudflare()),
            "104.16.0.1",
            &[("cf-connecting-ip", SENDER)]
        )
        .await,
        200
    );

    let name = "cloudfront-viewer-address";
    for (value, expected) in [
        ("2001:db8::1:46532", 200),
        ("203.0.113.7:46532", 200),
        ("203.0.113.77", 403),
    ] {
        assert_eq!(
            through(
                Proxy::insecure_header(name).ok(),
                "10.0.0.1",
                &[(name, value)]
            )
            .await,
            expected,
            "{value}"
        );
    }
}

#[tokio::test]
async fn no_header_is_believed_from_an_untrusted_peer_or_without_a_proxy() {
    let forwarded = format!("for={SENDER}");
    let names = [XFF, "x-real-ip", "cf-connecting-ip", "fly-client-ip"];
    let headers: Vec<_> = names
        .into_iter()
        .map(|name| (name, SENDER))
        .chain([("forwarded", &*forwarded)])
        .collect();
    let trusted = ["10.0.0.0/8"];
    let proxies = [
        Proxy::x_forwarded_for(trusted),
        Proxy::forwarded(trusted),
        Proxy::header("x-real-ip", trusted),
        Proxy::hops(1, trusted),
    ];
    for proxy in proxies
        .map(Result::unwrap)
        .into_iter()
        .chain([Proxy::cloudflare(), Proxy::ngrok()])
    {
        assert_eq!(
            through(Some(proxy.clone()), "198.51.100.9", &headers).await,
            403,
            "{proxy:?}"
        );
        assert_eq!(through(Some(proxy), SENDER, &[]).await, 200);
    }
    assert_eq!(through(None, "10.0.0.1", &headers).await, 403);
}

#[tokio::test]
async fn mapped_addresses_are_ipv4_in_peers_and_ranges() {
    assert_eq!(through(None, "::ffff:203.0.113.7", &[]).await, 200);
    let proxy = Proxy::x_forwarded_for(["::ffff:10.0.0.0/104"]).ok();
    assert_eq!(through(proxy, "10.0.0.1", &[(XFF, SENDER)]).await, 200);
    let app = echo(WebhookLayer::new(provider().allow(["0.0.0.1"]).unwrap()));
    assert_eq!(status(&app, from("::1", valid())).await, 403);
}

#[test]
fn bad_lists_are_start_up_errors() {
    for list in [&[][..], &["203.0.113.0/33"], &["example.com"], &[""]] {
        assert_eq!(
            provider().allow(list).unwrap_err().kind(),
            ConfigErrorKind::Address
        );
        assert_eq!(
            Proxy::x_forwarded_for(list).unwrap_err().kind(),
            ConfigErrorKind::Address
        );
    }
    for everyone in [
        &["0.0.0.0/0"][..],
        &["::/0"],
        &["0.0.0.0/1", "128.0.0.0/1"],
        &["::ffff:0:0/96"],
    ] {
        assert!(
            Proxy::hops(1, everyone)
                .unwrap_err()
                .to_string()
                .contains("insecure")
        );
    }
    assert!(Proxy::insecure_hops(0).is_err());
    assert_eq!(
        Proxy::insecure_header("not a name").unwrap_err().kind(),
        ConfigErrorKind::Header
    );
}

#[test]
fn allow_replaces_and_also_allow_adds() {
    assert_eq!(
        guarded().allow(["192.0.2.9/24"]).unwrap().allowlist(),
        ["192.0.2.0/24"]
    );
    assert_eq!(
        guarded().also_allow(["::1"]).unwrap().allowlist(),
        ["203.0.113.7/32", "2001:db8::/48", "::1/128"]
    );
    assert_eq!(
        provider().also_allow(["::1"]).unwrap().allowlist(),
        ["::1/128"]
    );
    assert!(guarded().insecure_allow_any_source().allowlist().is_empty());
}

#[tokio::test]
async fn a_missing_peer_is_a_500_that_names_the_fix() {
    take_log();
    let response = send(&echo(WebhookLayer::new(guarded())), valid()).await;
    assert_eq!(refusal(&response), (500, RejectionKind::MissingPeer));
    assert!(take_log().contains("into_make_service_with_connect_info"));
}

#[tokio::test]
async fn the_peer_comes_from_a_mock_or_a_closure() {
    let mocked = echo(WebhookLayer::new(guarded()))
        .layer(MockConnectInfo(SocketAddr::from(([203, 0, 113, 7], 1))));
    assert_eq!(status(&mocked, valid()).await, 200);

    let app = echo(WebhookLayer::new(guarded()).peer_from(|head| head.uri.query()?.parse().ok()));
    let mut request = valid();
    *request.uri_mut() = "/?203.0.113.7".parse().unwrap();
    assert_eq!(status(&app, from("198.51.100.9", request)).await, 200);
    assert_eq!(status(&app, from(SENDER, valid())).await, 500);
}

#[tokio::test]
async fn a_403_logs_the_peer_and_the_chain() {
    take_log();
    let chain = format!("{}\t203.0.113.7, 198.51.100.9", "x".repeat(5000));
    assert_eq!(
        through(
            Proxy::x_forwarded_for(["10.0.0.0/8"]).ok(),
            "10.0.0.1",
            &[(XFF, &chain)]
        )
        .await,
        403
    );
    let log = take_log();
    assert!(
        log.contains("peer=10.0.0.1") && log.contains("\\t203.0.113.7, 198.51.100.9"),
        "{log}"
    );
    assert!(log.len() < 1000 && log.lines().count() == 1, "{log}");
}

#[tokio::test]
async fn ngrok_works_with_the_allowlist_on() {
    let address = serve(echo(WebhookLayer::new(guarded()).behind(Proxy::ngrok()))).await;
    for (chain, expected) in [(SENDER, 200), ("203.0.113.7, 198.51.100.9", 403)] {
        assert_eq!(
            deliver(address, request(&[(XFF, chain), (HEADER, SIGNATURE)], BODY))
                .await
                .status(),
            expected
        );
    }
}

#[tokio::test]
async fn client_ip_layer_works_alone_and_the_webhook_layer_agrees_with_it() {
    let outer = ClientIpLayer::new().behind(Proxy::x_forwarded_for(["10.0.0.0/8"]).unwrap());
    let proxied = || {
        from(
            "10.0.0.1",
            request(&[(XFF, SENDER), (HEADER, SIGNATURE)], BODY),
        )
    };

    let show =
        async |ip: Option<Extension<ClientIp>>| ip.map(|ip| ip.to_string()).unwrap_or_default();
    let alone = Router::new().route("/", post(show)).layer(outer.clone());
    assert_eq!(bytes(send(&alone, proxied()).await).await, SENDER);
    assert_eq!(
        bytes(send(&alone, from("10.0.0.1", valid())).await).await,
        ""
    );

    let show = async |delivery: Delivery| delivery.client_ip().unwrap().to_string();
    let both = Router::new()
        .route("/", post(show))
        .route_layer(WebhookLayer::new(guarded()))
        .layer(outer);
    assert_eq!(bytes(send(&both, proxied()).await).await, SENDER);
    assert_eq!(status(&both, from("10.0.0.1", valid())).await, 403);
}

#[tokio::test]
async fn client_ip_layer_takes_the_peer_from_where_it_is_told() {
    let layer = ClientIpLayer::new().peer_from(|head| head.uri.query()?.parse().ok());
    let app = Router::new()
        .route(
            "/",
            post(async |Extension(ip): Extension<ClientIp>| ip.to_string()),
        )
        .layer(layer);
    let mut request = from("198.51.100.9", valid());
    *request.uri_mut() = "/?203.0.113.7".parse().unwrap();
    assert_eq!(bytes(send(&app, request).await).await, SENDER);
}
