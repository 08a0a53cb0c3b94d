use http::Method;
use tower_webhook::console::Right;

use crate::database::Db;
use crate::site::Site;
use crate::world::{EMAIL, World};

on_both_databases!(
    each_route_needs_its_right_and_no_other,
    a_read_only_console_changes_nothing
);

async fn each_route_needs_its_right_and_no_other(db: Db) {
    let world = World::new(db).await;
    let site = world.site().await;
    for route in world.own.routes() {
        let before = world.actions().await;
        for right in ["view", route.right] {
            route
                .ask(&site.with("x-lacks", right))
                .await
                .is(403)
                .lacks(&["m1", EMAIL]);
        }
        assert_eq!(world.actions().await, before, "{}", route.path);

        for right in Right::ALL
            .iter()
            .filter(|right| !["view", route.right].contains(&right.as_str()))
        {
            let answer = route.ask(&site.with("x-lacks", right.as_str())).await;
            let answer = answer.is(if route.method == Method::GET {
                200
            } else {
                303
            });
            match right {
                Right::SeeBodies => {
                    answer.lacks(&[EMAIL, "no wallet", "&quot;bank&quot;", "1234567890"])
                }
                Right::Act => answer.lacks(&[
                    "/retry",
                    "/dismiss",
                    "/release",
                    "/reverify",
                    "/pause",
                    "/restart",
                ]),
                _ => answer.lacks(&["/redact"]),
            };
        }
        if route.path == "/events/retry" {
            // Both jobs die again, and so can be dismissed.
            world.work().await;
        }
    }
    let kinds = "retry retry dismiss dismiss release redact reverify pause resume restart_watch restart_watch unwatch";
    assert_eq!(
        world.actions().await,
        kinds
            .split(' ')
            .map(|kind| format!("{kind} by ada"))
            .collect::<Vec<_>>()
    );
}

async fn a_read_only_console_changes_nothing(db: Db) {
    let world = World::new(db).await;
    let site = Site::of(world.console().read_only()).await;
    for route in world.own.routes() {
        route
            .ask(&site)
            .await
            .is(if matches!(route.right, "act" | "erase") {
                403
            } else {
                200
            })
            .lacks(&["method=\"post\""]);
    }
    assert!(world.actions().await.is_empty());
}
