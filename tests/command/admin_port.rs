//! The settings of `[admin]`, and where the console's token goes.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;

use crate::database::Db;
use crate::harness::{Folder, Listener, terminal};
use crate::replica::{ADMIN, Answer, Replica, Sink, sources};
use crate::serve::deliver;
use crate::support::SECRET;

const PASSWORD: &str = "password_file = 'secret'";
const ORIGIN: &str = "https://ops.example.com";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_takes_masks_read_only_and_a_trusted_origin() {
    let (db, sink) = (Db::sqlite(), Sink::start(Answer::Success).await);
    let tables = sources(&["m1"]) + &sink.table("ledger", &["m1"]);
    let replica = Replica::start(&db, &[ADMIN, PASSWORD, &tables]).await;
    let body = r#"{"number": 1, "email": "ada@example.com", "city": "Lagos"}"#;
    assert_eq!(
        deliver(format!("{}/m1", replica.provider.url), body).await,
        200
    );
    let (client, admin) = (&replica.provider.client, replica.admin("").await);
    let shows = async |path: &str, text: &str| {
        let page = client
            .get(format!("{admin}{path}"))
            .basic_auth("admin", Some(SECRET))
            .send()
            .await
            .unwrap();
        page.text().await.unwrap().contains(text)
    };
    let may_act_from = async |origin: &str| {
        let request = client
            .post(format!("{admin}/consumers/pause?consumer=ledger"))
            .header("origin", origin);
        request
            .basic_auth("admin", Some(SECRET))
            .send()
            .await
            .unwrap()
            .status()
            != 403
    };
    assert!(
        shows("/events/1", "ada@example.com").await
            && may_act_from(&admin).await
            && !may_act_from(ORIGIN).await
    );

    let settings = format!("mask = ['email']\ntrusted_origin = '{ORIGIN}'");
    replica.reload(&[ADMIN, PASSWORD, &settings, &tables]).await;
    assert!(shows("/events/1", "Lagos").await && !shows("/events/1", "ada@example.com").await);
    assert!(may_act_from(ORIGIN).await && !may_act_from("https://other.example.com").await);

    replica
        .reload(&[ADMIN, PASSWORD, &settings, "read_only = true", &tables])
        .await;
    assert!(
        shows("/events/1", "Lagos").await
            && !may_act_from(&admin).await
            && !may_act_from(ORIGIN).await
    );
}

/// Checks that the captured output has no token, and reads the link from the private file that it
/// names.
fn link_named_in(output: &str) -> (String, String) {
    assert!(!output.contains("token="), "{output}");
    let path = output
        .lines()
        .find_map(|line| line.strip_prefix("the console's link is in "))
        .expect(output);
    assert_eq!(
        fs::metadata(path).unwrap().permissions().mode() & 0o777,
        0o600
    );
    (
        fs::read_to_string(path).unwrap().trim().to_owned(),
        path.to_owned(),
    )
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_token_of_serve_stays_out_of_captured_output() {
    let db = Db::sqlite();
    let mut replica = Replica::start(&db, &[ADMIN, &sources(&["m1"])]).await;
    let (link, path) =
        link_named_in(&(fs::read_to_string(replica.folder.path("out")).unwrap() + &replica.log()));
    replica.reload(&[ADMIN, &sources(&["m1", "m2"])]).await;
    assert_eq!(
        [
            replica.provider.get(&replica.admin("/").await).await,
            replica.provider.get(&link).await
        ],
        [401, 200]
    );
    replica.terminate();
    replica.exits().await;
    assert!(!fs::exists(path).unwrap());
}

#[tokio::test]
async fn console_shows_its_token_only_on_a_terminal_or_when_asked() {
    let (db, folder) = (Db::sqlite(), Folder::new());
    db.inbox().await.close().await;
    let console = |flags: &str| {
        let mut command = folder.command(&format!(
            "console --bind 127.0.0.1:0 --inbox {} {flags}",
            db.url
        ));
        command.env("RUNTIME_DIRECTORY", folder.path(""));
        command
    };
    let mut captured = Listener::start(&mut console(""));
    assert!(link_named_in(&captured.line()).0.contains("token="));
    assert!(!captured.rest_of_log().contains("token="));

    assert!(
        Listener::start(&mut console("--print-link"))
            .line()
            .contains("token=")
    );

    let (screen, terminal) = terminal();
    let _console = Listener::start(console("").stdout(terminal));
    assert!(
        BufReader::new(screen)
            .lines()
            .next()
            .unwrap()
            .unwrap()
            .contains("token=")
    );
}
