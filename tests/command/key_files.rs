//! Key files that are replaced while `serve` runs.

use std::fs;
use std::os::unix::fs::symlink;

use crate::database::Db;
use crate::harness::Folder;
use crate::replica::{ADMIN, Replica, eventually, sources};
use crate::serve::configure;
use crate::support::SECRET;

const NEXT: &str = "the secret that the provider signs with from now on";

async fn takes(replica: &Replica, account: &str, secret: &str) -> bool {
    replica
        .provider
        .signed(secret, account, 1)
        .send()
        .await
        .unwrap()
        .status()
        == 200
}

/// Updates a folder as the kubelet does: its files are links through `..data`, and that link is
/// renamed over.
fn swap_volume(folder: &Folder, version: &str, files: &[(&str, &str)]) {
    fs::create_dir(folder.path(version)).unwrap();
    for (name, content) in files {
        folder.write(&format!("{version}/{name}"), content);
        let _ = symlink(format!("..data/{name}"), folder.path(name));
    }
    symlink(version, folder.path("..next")).unwrap();
    fs::rename(folder.path("..next"), folder.path("..data")).unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_swapped_volume_changes_the_keys_and_nothing_else() {
    let (db, folder) = (Db::sqlite(), Folder::new());
    swap_volume(
        &folder,
        "..1",
        &[("secret", NEXT), ("password", "the old password")],
    );
    let replica = Replica::start_in(
        folder,
        &db,
        &[ADMIN, "password_file = 'password'", &sources(&["m1"])],
    )
    .await;
    configure(
        &replica.folder,
        &["inbox_env = 'INBOX'", &sources(&["half-edited"])],
    );
    swap_volume(
        &replica.folder,
        "..2",
        &[
            ("secret", "a shorter one"),
            ("password", "the new password"),
        ],
    );

    eventually("the new key", async || {
        takes(&replica, "m1", "a shorter one").await
    })
    .await;
    assert!(
        !takes(&replica, "m1", NEXT).await
            && !takes(&replica, "half-edited", "a shorter one").await
    );
    let page = replica.admin("/events").await;
    let status = async |password| {
        replica
            .provider
            .client
            .get(&page)
            .basic_auth("admin", Some(password))
            .send()
            .await
            .unwrap()
            .status()
    };
    eventually("the new password", async || {
        status("the new password").await == 200
    })
    .await;
    assert_eq!(status("the old password").await, 401);
    assert!(!replica.log().contains("shorter one") && !replica.log().contains("new password"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bad_file_leaves_its_old_key_in_force_and_holds_up_no_other() {
    let (db, folder, accounts) = (
        Db::sqlite(),
        Folder::new(),
        ["cut", "empty", "binary", "gone", "good"],
    );
    accounts.iter().for_each(|name| folder.write(name, SECRET));
    let tables = accounts
        .map(|name| sources(&[name]).replace("secret", name))
        .concat();
    let replica = Replica::start_in(folder, &db, &[ADMIN, &tables]).await;
    replica.folder.write("cut", &NEXT[..3]);
    replica.folder.write("empty", "\n");
    replica.folder.write("binary", [0xc3; 100]);
    fs::remove_file(replica.folder.path("gone")).unwrap();
    replica.folder.write("good", NEXT);

    eventually("the good key", async || takes(&replica, "good", NEXT).await).await;
    replica.exposes("webhook_reload_failed 1").await;
    for account in &accounts[..4] {
        assert!(takes(&replica, account, SECRET).await, "{account}");
    }
    assert!(!takes(&replica, "cut", &NEXT[..3]).await);
    assert_eq!(
        replica.log().matches("the old key stays").count(),
        4,
        "{}",
        replica.log()
    );

    accounts
        .iter()
        .for_each(|name| replica.folder.write(name, NEXT));
    replica.exposes("webhook_reload_failed 0").await;
    for account in accounts {
        assert!(
            takes(&replica, account, NEXT).await && !takes(&replica, account, SECRET).await,
            "{account}"
        );
    }
}
