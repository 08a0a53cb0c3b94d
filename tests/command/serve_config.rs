//! The configuration file of `serve`.

use crate::harness::{Folder, Ran, finish};
use crate::serve::KEY;

pub(crate) const FILE: &str = r#"# Café's webhooks
listen = "127.0.0.1:3000"
inbox = "sqlite://webhooks.db"
keep_bodies = "30d"

[[source]]
path = "/hooks/transfaar"
provider = "transfaar"
key_file = "secret"

[[destination]]
name = "ledger"
url = "http://127.0.0.1:8080/events"
key_env = "LEDGER_SECRET"
backoff = ["5s", "6h"]
"#;

pub(crate) fn check(folder: &Folder, content: impl AsRef<[u8]>) -> Ran {
    folder.write("serve.toml", content);
    // From another folder, so that the file's own must be used for its paths.
    let mut command = folder.command("serve --check --config");
    finish(
        command
            .arg(folder.path("serve.toml"))
            .current_dir("/")
            .env("LEDGER_SECRET", KEY),
        "",
    )
}

#[test]
fn it_is_read_as_editors_save_it_and_a_check_touches_nothing() {
    let folder = Folder::with_secret();
    let utf16 = format!("\u{feff}{FILE}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let texts = [
        FILE.to_owned(),
        format!("\u{feff}{}", FILE.replace('\n', "\r\n")),
    ];
    for content in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        check(&folder, content).ends(0, "destination ledger");
    }
    assert!(!folder.path("webhooks.db").exists());
}

#[test]
fn another_encoding_or_line_end_is_refused_with_its_cause() {
    let folder = Folder::with_secret();
    let latin1 = Vec::from_iter(format!("\n{FILE}").chars().map(|c| c as u8));
    check(&folder, latin1).ends(2, "line 2: this is not UTF-8");
    check(
        &folder,
        Vec::from_iter(FILE.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .ends(2, "line 1: this is not UTF-8");
    for end in ["\r", "\r\r\n"] {
        check(&folder, FILE.replace('\n', end)).ends(2, "LF or CRLF");
    }
}

#[test]
fn the_name_of_its_folder_is_no_part_of_the_inboxs_url() {
    let folder = Folder::with_secret();
    for name in ["100%25 sure?", "mode=ro", "café #1"] {
        std::fs::create_dir(folder.path(name)).unwrap();
        let file = folder.path(name).join("serve.toml");
        std::fs::write(&file, FILE.replace("secret", "../secret")).unwrap();
        let check = || {
            finish(
                folder
                    .command("serve --check --config")
                    .arg(&file)
                    .env("LEDGER_SECRET", KEY),
                "",
            )
        };
        check().ends(0, "the file is valid");
        folder.write(&format!("{name}/webhooks.db"), "something else");
        check().ends(2, "it is not a SQLite database");
    }
}

#[test]
fn a_second_line_is_no_part_of_a_url_or_a_password() {
    let folder = Folder::with_secret();
    folder.write("noted", "sqlite://webhooks.db\r\n# since March\r\n");
    let url = FILE.replace(r#"inbox = "sqlite://webhooks.db""#, "inbox_file = 'noted'");
    check(&folder, url).ends(2, "line 3: inbox_file: it has several lines");
    check(&folder, format!("{FILE}[admin]\npassword_file = 'noted'"))
        .ends(2, "password_file: it has several lines");
}

#[test]
fn a_file_past_its_limit_is_refused_within_a_cap_on_memory() {
    let folder = Folder::with_secret();
    // It is sparse, and so takes no room.
    std::fs::File::create(folder.path("huge"))
        .unwrap()
        .set_len(8 << 30)
        .unwrap();
    folder.write("key.toml", FILE.replace("secret", "huge"));
    folder.write(
        "provider.toml",
        FILE.replace(r#"provider = "transfaar""#, "provider_file = 'huge'"),
    );
    folder.write("inbox.toml", "inbox_file = 'huge'");
    for (words, limit) in [
        ("serve --check --config huge", 2),
        ("serve --check --config provider.toml", 2),
        ("serve --check --config key.toml", 1),
        ("serve --check --config inbox.toml", 1),
        (
            "verify --provider-file huge --key-file secret --body body",
            2,
        ),
        ("verify --provider transfaar --key-file huge --body body", 1),
        (
            "verify --provider transfaar --key-file secret --body huge",
            64,
        ),
        (
            "verify --provider transfaar --key-file secret --body - < huge",
            64,
        ),
    ] {
        let mut command = std::process::Command::new("sh");
        command
            .args(["-c", &format!("ulimit -d 500000; exec \"$0\" {words}")])
            .arg(folder.command("").get_program());
        let output = command
            .current_dir(folder.path(""))
            .env("TOKIO_WORKER_THREADS", "2")
            .output()
            .unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && error.contains(&format!("larger than {limit} MiB")),
            "{words}: {error}"
        );
    }
}

#[test]
fn a_mistake_names_its_line_and_key_and_no_secret() {
    let folder = Folder::with_secret();
    for (right, wrong, message) in [
        (
            "keep_bodies",
            "keep_body",
            "line 4: keep_body: unknown field",
        ),
        (
            r#""30d""#,
            r#""30""#,
            "line 4: keep_bodies: expected a length of time",
        ),
        (
            r#""30d""#,
            "300",
            r#"expected a length of time in quotes, such as "30s""#,
        ),
        (r#""30d""#, "“30d”", "line 4: keep_bodies: "),
        (
            ":3000",
            "",
            "line 2: listen: expected an address and a port",
        ),
        (
            "sqlite://webhooks.db",
            "postgres://ada:hidden@localhost/shop",
            "line 3: inbox: a password never",
        ),
        ("sqlite://", "mysql://", "line 3: inbox: "),
        ("[[source]]", "[source]", "double brackets"),
        (
            "[[destination]]",
            "[[admin.token]]\n[[destination]]",
            "line 11: admin.token: missing",
        ),
        (
            "[[destination]]",
            "[admin.token]\n[[destination]]",
            "double brackets",
        ),
        (
            "[[destination]]",
            "[alert]\n[[destination]]",
            "double brackets",
        ),
        (
            BACKOFF,
            "environment = ['sandbox', 'hidden']",
            "line 15: destination.environment: ",
        ),
        (
            BACKOFF,
            r#"concurrency = "\"hidden\t""#,
            "line 15: destination.concurrency: ",
        ),
        (
            BACKOFF,
            "concurrency = '4'",
            "line 15: destination.concurrency: invalid type: a number in quotes",
        ),
        (
            BACKOFF,
            "start = '''\n`hidden`, expected `hidden`'''",
            "line 15: destination.start: ",
        ),
        (
            BACKOFF,
            "events = ['charge.*', 7]",
            "line 15: destination.events: expected a string or a list of strings",
        ),
        ("/hooks/transfaar", "hooks", "line 7: source.path: "),
        (
            r#"provider = "transfaar""#,
            "",
            "line 6: source: missing field `provider`",
        ),
        (
            r#"= "transfaar""#,
            r#"= "transfer""#,
            "line 8: source.provider: there is no such preset",
        ),
        (r#"= "transfaar""#, r#"= "mpesa""#, "acknowledge_only"),
        (
            r#"key_file = "secret""#,
            "",
            "line 8: source.provider: this provider needs key_env",
        ),
        (
            r#"key_file = "secret""#,
            r#"key = "hidden""#,
            "line 9: source.key: unknown field",
        ),
        (r#""secret""#, r#""hidden""#, "line 9: source.key_file: "),
        (
            r#""secret""#,
            "'secret'\npoll = { key_file = 'secret' }",
            "line 10: source.poll: this provider needs secret_env",
        ),
        (
            r#""ledger""#,
            r#""the ledger""#,
            "line 12: destination.name: ",
        ),
        (
            "http://127",
            "http://ada:hidden@127",
            "line 13: destination.url: a password never",
        ),
        ("http://", "", "line 13: destination.url: "),
        (
            "LEDGER_SECRET",
            "whsec_hidden",
            "line 14: destination.key_env: no variable",
        ),
        (
            "LEDGER_SECRET",
            "NO_SUCH_SECRET",
            "line 14: destination.key_env: the variable NO_SUCH_SECRET is not set",
        ),
        (r#""5s", "#, "", "line 15: destination.backoff: "),
        (
            r#"backoff = ["5s", "6h"]"#,
            "concurrency = 'hidden'",
            "line 15: destination.concurrency: invalid type",
        ),
        (
            r#"backoff = ["5s", "6h"]"#,
            "providers = ['paystak']",
            "line 15: destination.providers: ",
        ),
        (
            r#"backoff = ["5s", "6h"]"#,
            "events = []",
            "line 15: destination.events: the list is empty",
        ),
        (
            r#"backoff = ["5s", "6h"]"#,
            "[admin]\nlisten = '0.0.0.0:3001'",
            "line 16: admin.listen: other hosts",
        ),
    ] {
        let ran = check(&folder, FILE.replacen(right, wrong, 1)).ends(2, message);
        assert!(!ran.err.contains("hidden"), "{ran:?}");
    }
}

/// `serve` lists these presets by name, so a new one must not be missed.
#[test]
fn a_preset_whose_handler_answers_must_be_asked_for() {
    let folder = Folder::with_secret();
    let presets = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/providers")).unwrap();
    let deciding: Vec<_> = (presets.map(|entry| entry.unwrap().path()))
        .filter(|path| {
            let code = std::fs::read_to_string(if path.is_dir() {
                path.join("mod.rs")
            } else {
                path.clone()
            });
            code.unwrap().contains("with_handler_reply")
        })
        .map(|path| {
            path.file_stem()
                .unwrap()
                .to_str()
                .unwrap()
                .replace('_', "-")
        })
        .collect();
    assert!(deciding.len() >= 4);
    for name in deciding {
        check(
            &folder,
            FILE.replace(r#"= "transfaar""#, &format!("= '{name}'")),
        )
        .ends(2, "acknowledge_only");
    }
    check(
        &folder,
        FILE.replace(r#"= "transfaar""#, "= 'slack'\nacknowledge_only = true"),
    )
    .ends(0, "source slack");
}

const BACKOFF: &str = r#"backoff = ["5s", "6h"]"#;
const KEY_FILE: &str = r#"key_file = "secret""#;

/// Each row replaces a part of [`FILE`], and gives the start of the error.
#[track_caller]
fn refuses(folder: &Folder, rows: &[(&str, &str, &str)]) {
    let passed = rows.iter().filter_map(|(right, wrong, message)| {
        let ran = check(folder, FILE.replacen(right, wrong, 1));
        (ran.code != 2 || !ran.err.contains(message)).then(|| format!("{wrong}: {ran:?}"))
    });
    assert_eq!(passed.collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_check_fails_for_what_would_not_start() {
    let folder = Folder::with_secret();
    std::fs::create_dir(folder.path("data")).unwrap();
    let admin =
        |listen| format!("{BACKOFF}\n[admin]\nlisten = '{listen}'\npassword_file = 'secret'");
    refuses(
        &folder,
        &[
            (
                "webhooks.db",
                "absent/webhooks.db",
                "line 3: inbox: its folder",
            ),
            ("webhooks.db", "data", "line 3: inbox: it is not a file"),
            (
                "webhooks.db",
                "body",
                "line 3: inbox: it is not a SQLite database",
            ),
            ("webhooks.db", "webhooks.db?moed=rwc", "line 3: inbox: "),
            (
                "webhooks.db",
                "webhooks.db?mode=ro",
                "line 3: inbox: it is read-only",
            ),
            (
                "sqlite://webhooks.db",
                "sqlite::memory:",
                "line 3: inbox: it is in memory",
            ),
            (
                "sqlite://webhooks.db",
                "postgres://127.0.0.1:port/shop",
                "line 3: inbox: ",
            ),
            (
                "sqlite://webhooks.db",
                "postgres://127.0.0.1/shop?sslmode=required",
                "line 3: inbox: ",
            ),
            (
                r#"keep_bodies = "30d""#,
                "trusted_proxies = '10.0.0.0/33'",
                "line 4: trusted_proxies: ",
            ),
            (
                BACKOFF,
                &admin("0.0.0.0:3000"),
                "line 17: admin.listen: it needs a port of its own",
            ),
            (
                BACKOFF,
                &admin("localhost:3000"),
                "line 17: admin.listen: it needs a port of its own",
            ),
            (
                r#"3000""#,
                "3001\"\nadmin = {}",
                "line 2: listen: the admin port",
            ),
        ],
    );
}

#[test]
fn a_setting_that_would_be_cut_or_ignored_is_refused() {
    let polled = |more: &str| {
        format!(
            "{KEY_FILE}\npoll = {{ key_file = 'secret', secret_file = 'secret', url = 'http://127.0.0.1:1' }}\n{more}"
        )
    };
    let second = |path: &str| format!("[[source]]\npath = '{path}'\nprovider = 'transfaar'\n");
    refuses(
        &Folder::with_secret(),
        &[
            (
                KEY_FILE,
                &format!("{KEY_FILE}\nbody_limit = 0"),
                "line 10: source.body_limit: expected 1 to",
            ),
            (
                KEY_FILE,
                &format!("{KEY_FILE}\nbody_limit = 100_000_000"),
                "line 10: source.body_limit: expected 1 to",
            ),
            (
                BACKOFF,
                "[admin]\nmask = ['email', '']",
                "line 16: admin.mask: ",
            ),
            (
                BACKOFF,
                "[admin]\ntrusted_origin = 'ops.example.com/console'",
                "line 16: admin.trusted_origin: ",
            ),
            (
                r#"keep_bodies = "30d""#,
                "inbox_file = 'secret'",
                "line 4: inbox_file: give this or inbox",
            ),
            (
                BACKOFF,
                "timeout = '2h'",
                "line 15: destination.timeout: expected at most 1h",
            ),
            (
                BACKOFF,
                "lease = '10ms'",
                "line 15: destination.lease: expected at least 100ms",
            ),
            (
                BACKOFF,
                "concurrency = 1025",
                "line 15: destination.concurrency: ",
            ),
            (
                BACKOFF,
                "backoff = ['5s', '40000d']",
                "line 15: destination.backoff: expected a length of time from",
            ),
            (
                BACKOFF,
                "rate_limit = '2000000/s'",
                "line 15: destination.rate_limit: expected at most",
            ),
            (
                BACKOFF,
                "rate_limit = '1/40000d'",
                "line 15: destination.rate_limit: ",
            ),
            (
                "30d",
                "40000d",
                "line 4: keep_bodies: expected a length of time from",
            ),
            (
                "30d",
                "1us",
                "line 4: keep_bodies: expected a length of time from",
            ),
            (
                KEY_FILE,
                &format!("{KEY_FILE}\n[polling]\nquiet_for = '1m'"),
                "line 10: polling: no source has `poll`",
            ),
            (
                KEY_FILE,
                &polled("[polling]\nlongest_pause = '1m'"),
                "line 11: polling: longest_pause",
            ),
            (
                KEY_FILE,
                &polled("[polling]\nquiet_for = '4d'"),
                "line 11: polling: give_up_after",
            ),
            (
                KEY_FILE,
                &polled("").replace("url =", "merchant_code = 'MX1', url ="),
                "has no use for merchant_code",
            ),
            (
                KEY_FILE,
                &polled(&(second("/b") + &polled(""))),
                "line 15: source.poll: an earlier source polls",
            ),
            (
                KEY_FILE,
                &format!("{KEY_FILE}\n{}{KEY_FILE}", second("/hooks/transfaar/")),
                "an earlier source has this path",
            ),
            (
                KEY_FILE,
                &format!("{KEY_FILE}\nverify_token_env = 'LEDGER_SECRET'"),
                "line 10: source.verify_token_env: ",
            ),
            (
                BACKOFF,
                "accounts = ['m1']",
                "line 15: destination.accounts: no source has the account m1",
            ),
            (
                BACKOFF,
                "providers = 'afriex-sandbox'",
                "line 15: destination.providers: name afriex, and add",
            ),
            (
                BACKOFF,
                "providers = ['stripe']",
                "line 15: destination.providers: no source has the provider stripe",
            ),
        ],
    );
}

#[test]
fn an_event_name_that_no_sample_has_is_pointed_out() {
    let (folder, paystack) = (
        Folder::with_secret(),
        FILE.replace(r#"= "transfaar""#, "= 'paystack'"),
    );
    let notes = |events| {
        check(&folder, format!("{paystack}events = {events}"))
            .ends(0, "the file is valid")
            .err
    };
    assert_eq!(notes("['charge.*', 'refund.processed', '*']"), "");
    let note = notes("['charge.*', 'chrage.*']");
    assert!(
        note.contains("line 16: destination.events: no sample of paystack matches chrage.*"),
        "{note}"
    );
    assert!(
        note.contains("charge.success") && note.lines().count() == 1,
        "{note}"
    );
}

#[test]
fn a_destination_that_can_get_several_accounts_or_environments_must_say_envelope() {
    let folder = Folder::with_secret();
    let second = format!(
        "{FILE}[[source]]\npath = '/m2'\nprovider = 'paystack'\n{KEY_FILE}\naccount = 'm2'\n"
    );
    let sourceless = &FILE[FILE.find("[[destination]]").unwrap()..];
    let both = format!("{FILE}environment = ['production', 'sandbox']");
    for (file, narrowed) in [
        (&*second, "providers = 'paystack'"),
        (&second, "accounts = 'm2'"),
        (sourceless, "accounts = 'm2'"),
    ] {
        check(&folder, file.replace(BACKOFF, narrowed)).ends(0, "destination ledger");
    }
    for (file, several) in [
        (&*second, "accounts"),
        (sourceless, "accounts"),
        (&both, "environments"),
    ] {
        check(&folder, file)
            .ends(2, &format!("several {several}"))
            .ends(2, "envelope = true");
        for choice in ["envelope = true", "envelope = false"] {
            check(&folder, file.replace(BACKOFF, choice)).ends(0, "destination ledger");
        }
    }
}

#[test]
fn a_preset_is_found_as_people_type_its_name() {
    let folder = Folder::with_secret();
    for (typed, name) in [
        ("Paystack", "paystack"),
        ("PAYSTACK ", "paystack"),
        ("Modern Treasury", "modern-treasury"),
    ] {
        let file = FILE.replace(r#"= "transfaar""#, &format!("= '{typed}'"))
            + &format!("providers = '{typed}'");
        check(&folder, file).ends(0, &format!("source {name}\n"));
    }
    folder
        .run("keygen --provider Standard_Webhooks --out keys")
        .ends(0, "secret.key");
    folder
        .run("backfill --provider Paystack --since 1h")
        .ends(2, "PAYSTACK_SECRET_KEY");
}

#[test]
fn a_providers_second_preset_feeds_a_destination_of_payments() {
    let folder = Folder::with_secret();
    folder.write("secret", "9f2c71d04be8a6355c1e07ab94d3f862");
    folder.write("api.key", "live_0123456789abcdefghijklmnopqrst");
    let source = "= 'mollie-classic'\npoll = { key_file = 'api.key', url = 'http://127.0.0.1:1' }";
    let file = FILE.replace(r#"= "transfaar""#, source);
    check(
        &folder,
        file + "payments = true\nproviders = 'mollie-classic'",
    )
    .ends(0, "ledger, of payments");
}

#[test]
fn mpesas_validation_url_is_never_acknowledged() {
    let folder = Folder::with_secret();
    folder.write("secret", "9f2c71d04be8a6355c1e07ab94d3f862");
    let mpesa = FILE.replace(r#"= "transfaar""#, "= 'mpesa'\nacknowledge_only = true");
    check(&folder, mpesa.replace("/transfaar", "/c2b/confirmation")).ends(0, "source mpesa");
    check(&folder, mpesa.replace("/transfaar", "/c2b/Validation")).ends(2, "line 7: source.path: ");

    let mpesa = "--provider mpesa --key-file secret";
    let listener = folder.listen(&format!("{mpesa} --allow 127.0.0.1"));
    folder
        .run(&format!(
            "send {mpesa} --event c2b {}/c2b/validate",
            listener.url
        ))
        .ends(1, "404");
    folder
        .run(&format!(
            "send {mpesa} --event c2b {}/c2b/confirm",
            listener.url
        ))
        .ends(0, "200");
}
