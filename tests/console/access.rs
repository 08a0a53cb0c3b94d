//! Who gets in, and where the console can be mounted.

use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tower_webhook::console::{Access, Console, Token};

use crate::database::Db;
use crate::site::{Site, by_headers};

#[tokio::test]
async fn a_password_is_needed_and_guessing_is_throttled() {
    assert!(Access::password(" ").is_err());
    let db = Db::sqlite();
    let console = Console::new(db.inbox().await, Access::password("open sesame").unwrap());
    assert!(!format!("{console:?}").contains("sesame"));
    let site = Site::of(console).await;
    // Asking for the prompt is no guess.
    for _ in 0..20 {
        assert!(
            site.get("/events")
                .await
                .is(401)
                .header("www-authenticate")
                .starts_with("Basic")
        );
    }
    for guess in ["admin:open sesam", "root:open sesame", "admin:"]
        .into_iter()
        .cycle()
        .take(10)
    {
        site.signed_in("admin:open sesame").get("/").await.is(200);
        site.signed_in(guess).get("/").await.is(401);
    }
    assert_eq!(
        site.signed_in("admin:open sesame")
            .get("/")
            .await
            .is(429)
            .header("retry-after"),
        "60"
    );
}

#[tokio::test]
async fn a_token_opens_it_on_loopback_names_alone() {
    let (db, token) = (Db::sqlite(), Token::random().unwrap());
    let site = Site::of(Console::new(db.inbox().await, Access::token(&token, "ada"))).await;
    let link = token.link(site.origin["http://".len()..].parse().unwrap());
    let (path, secret) = (&link[site.origin.len()..], link.rsplit('=').next().unwrap());
    site.get("/").await.is(401);
    site.get("/?token=00").await.is(401);
    let opened = site.get(path).await.is(200).lacks(&[secret]);
    assert!(opened.header("set-cookie").contains("HttpOnly"));
    let cookie = opened.header("set-cookie").split(';').next().unwrap();
    site.with("cookie", &format!("a=b; {cookie}"))
        .get("/events")
        .await
        .is(200);
    site.with("cookie", &format!("{cookie}0"))
        .get("/events")
        .await
        .is(401);
    for host in [
        "rebound.example",
        "127.0.0.1.example:80",
        "localhost.example",
    ] {
        site.with("cookie", cookie)
            .with("host", host)
            .get(path)
            .await
            .is(403);
    }
}

#[tokio::test]
async fn somebody_whom_the_host_does_not_know_is_refused() {
    let db = Db::sqlite();
    Site::of(Console::new(
        db.inbox().await,
        Access::custom(|_| async { None }),
    ))
    .await
    .get("/")
    .await
    .is(403);
}

#[tokio::test]
async fn plain_hyper_serves_it_under_a_prefix() {
    let db = Db::sqlite();
    let service =
        TowerToHyperService::new(Console::new(db.inbox().await, by_headers()).prefix("/ops/"));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = Site::at(format!("http://{}", listener.local_addr().unwrap()));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service.clone()),
            );
        }
    });
    // The last is what a proxy that strips the prefix asks for.
    for path in ["/ops", "/ops/events", "/events"] {
        let page = site
            .get(path)
            .await
            .is(200)
            .has(&["href=\"/ops/failures\""]);
        site.get(&page.values("stylesheet\" href=\"")[0])
            .await
            .is(200);
    }
    assert!(
        site.post("/ops/consumers/pause", "")
            .await
            .header("location")
            .starts_with("/ops/consumers?")
    );
    site.get("/opsx").await.is(404);
}
