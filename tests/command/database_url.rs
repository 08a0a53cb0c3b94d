//! Which database `listen` stores in.

use crate::database::Db;
use crate::harness::*;

const TRANSFAAR: &str = "--provider transfaar --key-file secret";

fn listen(folder: &Folder, flags: &str) -> Listener {
    let mut command = folder.command(&format!("listen --bind 127.0.0.1:0 {TRANSFAAR} {flags}"));
    Listener::start(command.env("DATABASE_URL", "sqlite://production.db"))
}

#[test]
fn only_the_flag_makes_it_store() {
    let folder = Folder::with_secret();
    folder
        .run("inbox migrate --inbox sqlite://production.db")
        .ends(0, "up to date");
    let stored = |file| {
        folder
            .run(&format!("inbox list --json --inbox sqlite://{file}"))
            .json()
            .len()
    };
    for (flags, said) in [
        ("", "nothing is stored"),
        (
            "--inbox sqlite://laptop.db",
            "sqlite://laptop.db (from --inbox)",
        ),
    ] {
        let listener = listen(&folder, flags);
        folder
            .run(&format!("send {TRANSFAAR} --body body {}", listener.url))
            .ends(0, "200");
        assert_eq!(stored("production.db"), 0);
        assert!(listener.rest_of_log().contains(said));
    }
    assert_eq!(stored("laptop.db"), 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn the_databases_name_is_shown_without_its_password() {
    let server = std::env::var("TOWER_WEBHOOK_POSTGRES_URL").unwrap();
    let (credentials, place) = server.rsplit_once('@').unwrap();
    let password = credentials.rsplit_once(':').unwrap().1;
    let folder = Folder::with_secret();
    let mut listener = listen(
        &folder,
        &format!("--inbox {}&password={password}", Db::postgres().await.url),
    );
    assert!(
        listener
            .log_line()
            .ends_with(&format!(" postgres://{place} (from --inbox)"))
    );
}
