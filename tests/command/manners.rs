use serde_json::json;
use tower_webhook::providers::Preset;

use crate::harness::*;

#[test]
fn providers_lists_every_preset_without_colour_in_a_pipe() {
    let folder = Folder::new();
    let listed = folder.run("providers --json").json();
    assert!(
        listed
            .iter()
            .map(|preset| preset["name"].as_str().unwrap())
            .eq(Preset::all().iter().map(Preset::name))
    );
    let about = |name| listed.iter().find(|preset| preset["name"] == name).unwrap();
    assert_eq!(
        [
            &about("paypal")["required_options"],
            &about("stripe")["required_options"]
        ],
        [&json!(["webhook-id"]), &json!([])]
    );
    assert_eq!(
        [
            &about("paypal")["fetches_keys"],
            &about("stripe")["fetches_keys"]
        ],
        [true, false]
    );
    assert!(
        !folder
            .run("providers")
            .ends(0, "x-paystack-signature")
            .out
            .contains('\x1b')
    );
}

#[test]
fn every_call_has_help_with_an_example() {
    let folder = Folder::new();
    let actions = "stats accounts counts errors list show export retry dismiss redact purge release refusals reverify watches \
                   consumers pause resume actions schema migrate";
    let actions = actions.split(' ').map(|action| format!("inbox {action}"));
    let actions = actions.chain(
        "list show expect accept rebuild export reconcile comparisons"
            .split(' ')
            .map(|name| format!("payments {name}")),
    );
    for call in "providers keygen send verify listen inbox payments backfill trigger completions"
        .split(' ')
        .map(String::from)
        .chain(actions)
    {
        folder
            .run(&format!("{call} --help"))
            .ends(0, "Example")
            .ends(0, &format!("tower-webhook {call}"));
    }
    folder.run("completions bash").ends(0, "afriex-sandbox");
}

#[test]
fn a_wrong_call_names_the_flag_or_file_and_no_secret() {
    let folder = Folder::with_secret();
    folder.write("empty", "\n");
    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let cases = [
        ("verify --provider strip --body body", "stripe"),
        ("verify --body body", "--provider-file"),
        ("verify --provider stripe --body body", "--key-file"),
        ("verify --provider stripe --key-file secret", "--body"),
        ("verify --provider paypal --body body", "--option: "),
        (
            &format!("send --provider paypal --option webhook-id=1 --body body http://{closed}"),
            "--key-file",
        ),
        (
            "verify --provider stripe --key-file absent --body body",
            "--key-file absent",
        ),
        (
            "verify --provider stripe --key-file empty --body body",
            "--key-file empty: the secret is empty",
        ),
        (
            "verify --provider stripe --key-env hunter2 --body body",
            "--key-env",
        ),
        (
            "verify --provider stripe --key-file secret --body absent",
            "--body absent",
        ),
        (
            "verify --provider stripe --key-file - --body -",
            "standard input",
        ),
        (
            "verify --provider stripe --key-file secret --body body -H hunter2",
            "-H number 1",
        ),
        (
            "verify --provider square --key-file secret --body body",
            "--url",
        ),
        (
            "listen --provider stripe --key-file secret --allow 10.0.0.0/33",
            "--allow",
        ),
        (
            "listen --provider stripe --key-file secret --bind 127.0.0.1",
            "--bind",
        ),
        ("inbox list", "--inbox"),
        ("inbox retry --account= --inbox sqlite://a.db", "--account"),
        ("inbox list --since 90 --inbox sqlite://a.db", "--since"),
        (
            "inbox list --until 2026-03-02T09:15:00 --inbox sqlite://a.db",
            "--until",
        ),
        (
            "inbox list postgres://shop:hunter2@127.0.0.1/shop",
            "unexpected argument",
        ),
        (
            "inbox list --inbox mysql://shop:hunter2@127.0.0.1/shop",
            "--inbox",
        ),
        (
            &format!("inbox list --inbox postgres://shop:hunter2@{closed}/shop"),
            "--inbox",
        ),
    ];
    for (call, culprit) in cases {
        let ran = finish(&mut folder.command(call), "a secret").ends(2, culprit);
        assert!(
            ran.out.is_empty() && !ran.err.contains("hunter2"),
            "{ran:?}"
        );
    }
    let help = finish(
        folder
            .command("inbox --help")
            .env("DATABASE_URL", "postgres://shop:hunter2@127.0.0.1"),
        "",
    );
    assert!(!help.ends(0, "DATABASE_URL").out.contains("hunter2"));
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    for call in ["providers", "completions zsh", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = finish(
            Folder::new().command(call).current_dir("/").stdout(writer),
            "",
        );
        assert_eq!((ran.code, ran.err.as_str()), (0, ""), "{call}");
    }
}
