use http::Method;

use crate::database::Db;
use crate::site::Site;
use crate::world::{EMAIL, World};

on_both_databases!(
    a_senders_text_stays_text,
    nothing_changes_by_get_or_from_another_site,
    a_masked_field_shows_nowhere
);

async fn a_senders_text_stays_text(db: Db) {
    let world = World::new(db).await;
    let (hostile, site) = (world.add_hostile().await, world.site().await);
    let event = format!("/events/{hostile}");
    let search = format!("/payments?q=%23{hostile}");
    for path in [
        "/",
        "/events",
        "/failures",
        "/consumers",
        "/events/retry",
        "/events?q=%22%3E%3Cscript%3E",
        &event,
        &search,
        "/watches",
        "/erase",
    ] {
        let page = site
            .get(path)
            .await
            .is(200)
            .has(&["&lt;script&gt;"])
            .lacks(&["<script", "<img src=x", "\u{202e}", "\u{1b}"]);
        assert!(
            page.header("content-security-policy")
                .starts_with("default-src 'none';")
        );
        assert_eq!(
            (
                page.header("cache-control"),
                page.header("x-content-type-options")
            ),
            ("no-store", "nosniff")
        );
    }
    let download = site.get(&format!("{event}/body")).await;
    assert_eq!(download.header("content-type"), "text/plain; charset=utf-8");
    assert_eq!(
        download.header("content-disposition"),
        format!("attachment; filename=\"event-{hostile}.txt\"")
    );
    assert!(
        download
            .header("content-security-policy")
            .ends_with("sandbox")
    );
    site.get("/events?environment=sandbox")
        .await
        .has(&["tag sandbox"]);
}

async fn nothing_changes_by_get_or_from_another_site(db: Db) {
    let world = World::new(db).await;
    let site = Site::of(
        world
            .console()
            .trust_origin("https://ops.example.com")
            .unwrap(),
    )
    .await;
    for route in world
        .own
        .routes()
        .iter()
        .filter(|route| route.method == Method::POST)
    {
        assert!(
            [200, 405].contains(
                &site
                    .get(&format!("{}?{}", route.path, route.form))
                    .await
                    .status
            )
        );
        for (name, value) in [
            ("sec-fetch-site", "cross-site"),
            ("sec-fetch-site", "same-site"),
            ("origin", "https://example.net"),
        ] {
            route
                .ask(&site.with(name, value))
                .await
                .is(403)
                .has(&["another site"]);
        }
    }
    assert!(world.actions().await.is_empty());
    site.with("origin", "https://ops.example.com")
        .post("/consumers/pause", "")
        .await
        .is(303);
    site.with("origin", &site.origin)
        .post("/consumers/resume", "")
        .await
        .is(303);
    assert_eq!(world.actions().await, ["pause by ada", "resume by ada"]);
}

async fn a_masked_field_shows_nowhere(db: Db) {
    let world = World::new(db).await;
    let site = Site::of(world.console().mask(["EMAIL", "channel"])).await;
    for route in world
        .own
        .routes()
        .iter()
        .filter(|route| route.method == Method::GET)
    {
        let status = if route.path.contains("in=bodies") {
            403
        } else {
            200
        };
        route.ask(&site).await.is(status).lacks(&[
            EMAIL,
            "&quot;bank&quot;",
            "&quot;card&quot;",
            ":\"card\"",
        ]);
    }
    site.get("/events")
        .await
        .has(&["no wallet for •••", "2,500.00 NGN"]);
    site.get(&format!("/events/{}", world.own.done))
        .await
        .has(&["/data/channel", "12345678901234567890.10"]);
    Site::of(world.console().mask(["amount"]))
        .await
        .get("/events")
        .await
        .lacks(&["2,500"]);
}
