//! The commands of the manual's unit, run as systemd would run them.

use crate::database::Db;
use crate::harness::{Folder, Ran, finish};
use crate::replica::{Answer, Replica, Sink, sample, sources};
use crate::serve::configure;

/// The arguments of the unit's one line with this key.
fn arguments(key: &str) -> String {
    let unit = sample(include_str!("../../docs/deploying.md"), "ini");
    let lines: Vec<_> = unit
        .lines()
        .filter_map(|line| line.strip_prefix(key))
        .collect();
    let [line] = lines[..] else {
        panic!("{lines:?}")
    };
    let line = line.strip_prefix("=/usr/local/bin/tower-webhook ").unwrap();
    line.replace("/etc/tower-webhook/webhooks.toml", "serve.toml")
        .replace("/run/tower-webhook/", "")
}

/// systemd reads `secrets.env` again for this command, but cannot give it to the process that is
/// running.
fn reload(folder: &Folder, tables: &[&str]) -> Ran {
    configure(folder, &["inbox_env = 'INBOX'", &tables.join("\n")]);
    finish(
        folder
            .command(&arguments("ExecReload"))
            .env("ADDED_SECRET", "added to secrets.env"),
        "",
    )
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reload_succeeds_only_if_all_of_it_is_in_force() {
    let (db, folder, ledger) = (
        Db::sqlite(),
        Folder::with_secret(),
        Sink::start(Answer::Success).await,
    );
    let (one, both) = (sources(&["m1"]), sources(&["m1", "m2"]));
    reload(&folder, &[&one]).ends(1, "--control-socket");
    // A process that was killed has left its socket.
    drop(std::os::unix::net::UnixListener::bind(folder.path("control")).unwrap());
    let mut replica = Replica::start_as(folder, &db, &arguments("ExecStart")).await;
    replica.provider.deliver("m1", 0..1).await;
    let folder = &replica.folder;
    finish(
        folder
            .command(&arguments("ExecStart"))
            .env("INBOX", &db.url),
        "",
    )
    .ends(2, "--control-socket");

    // `serve --check` passes both of these.
    let added = sources(&["m2"]).replace("key_file = 'secret'", "key_env = 'ADDED_SECRET'");
    reload(folder, &[&one, &added])
        .ends(1, "the old settings stay")
        .ends(1, "ADDED_SECRET is not set");
    let payments = ledger
        .table("ledger", &["m1"])
        .replace("envelope = false", "payments = true");
    reload(folder, &[&both, &payments]).ends(1, "say where it starts");
    assert_eq!(replica.provider.status("m2", 1).await, 404);

    reload(folder, &[&both]).ends(0, "reloaded");
    replica.provider.deliver("m2", 1..2).await;
    reload(folder, &["keep_bodies = '30d'", &both]).ends(1, "needs a restart");
    replica.terminate();
    replica.exits().await;
    assert!(!replica.folder.path("control").exists());
}
