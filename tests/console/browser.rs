//! Runs `browser/` in Chromium. With `SCREENSHOTS` set to a folder, it also keeps a picture of
//! every page there.

use std::path::{Path, PathBuf};

use axum::Router;
use tokio::process::Command;
use tower_webhook::console::{Access, Console};
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::Origin;

use crate::database::Db;
use crate::shop::Shop;
use crate::site::{Site, by_headers};
use crate::world::World;

/// Copies the scripts under target/, and installs their packages there.
async fn install() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("console-browser");
    std::fs::create_dir_all(&folder).unwrap();
    for file in std::fs::read_dir(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/console/browser"
    ))
    .unwrap()
    .flatten()
    {
        std::fs::copy(file.path(), folder.join(file.file_name())).unwrap();
    }
    let flags = [
        "install",
        "--silent",
        "--no-audit",
        "--no-fund",
        "--ignore-scripts",
        "--prefer-offline",
    ];
    assert!(
        Command::new("npm")
            .args(flags)
            .current_dir(&folder)
            .status()
            .await
            .unwrap()
            .success()
    );
    folder
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Chromium, npm and PostgreSQL; run scripts/test"]
async fn an_operator_works_in_a_browser() {
    let (folder, empty) = (install().await, Db::sqlite());
    let (at_root, nested) = (
        World::new(Db::sqlite()).await,
        World::new(Db::postgres().await).await,
    );
    let hostile = at_root.add_hostile().await;
    for world in [&at_root, &nested] {
        world
            .add(Scope::new("acme"), "left.out", Origin::Poll)
            .await;
    }
    let locked = Console::new(
        nested.inbox.clone(),
        Access::password("open sesame").unwrap(),
    );
    let locked = Router::new().nest_service(
        "/ops/hooks",
        locked.reverify_with([nested.own.rotated.clone()]),
    );

    let mut node = Command::new("node");
    node.args(["--test-reporter=spec", "console.test.js"])
        .current_dir(folder);
    node.env("AT_ROOT", at_root.site().await.origin)
        .env("HOSTILE_EVENT", hostile.to_string());
    node.env(
        "NESTED",
        format!("{}/ops/hooks", Site::start(locked).await.origin),
    )
    .env("PASSWORD", "open sesame");
    node.env(
        "EMPTY",
        Site::of(Console::new(empty.inbox().await, by_headers()))
            .await
            .origin,
    );
    let [sqlite, postgres] = [Db::sqlite(), Db::postgres().await]
        .map(async |db| Shop::in_trouble(db).await.stage().await);
    let shops =
        serde_json::json!({ "sqlite": sqlite.await.origin, "postgres": postgres.await.origin });
    node.env("SHOPS", shops.to_string());
    assert!(node.status().await.unwrap().success());

    let kinds = [
        "retry",
        "dismiss",
        "retry",
        "release",
        "redact",
        "reverify",
        "pause",
        "resume",
        "restart_watch",
        "unwatch",
        "replay",
    ];
    assert_eq!(
        nested.actions().await,
        kinds.map(|kind| format!("{kind} by admin"))
    );
    assert_eq!(
        at_root.actions().await[1..],
        kinds.map(|kind| format!("{kind} by ada"))
    );
}
