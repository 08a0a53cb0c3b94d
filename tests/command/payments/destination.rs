//! A destination with `payments = true`.

use serde_json::json;
use tower_webhook::delivery::Scope;
use tower_webhook::payments::{Expected, Money, PaymentState};
use tower_webhook::providers::{Preset, Setup, pawapay};
use tower_webhook::signature::KeyKind;
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Decimal, Delivery};

use super::{Ledger, listed, send, settle, source, with_keys};
use crate::database::Db;
use crate::harness::{Folder, finish};
use crate::life::{self, Life};
use crate::replica::{Replica, eventually};
use crate::serve::{KEY, configure};
use crate::serve_config::check;

on_both_databases!(
    it_gets_signed_changes_in_place_of_events,
    every_life_ends_at_its_net,
    a_new_one_must_say_where_it_starts,
    taking_over_books_only_what_the_predecessor_has_not,
    each_account_has_its_own_capture_and_a_failed_reload_keeps_it,
);

async fn it_gets_signed_changes_in_place_of_events(db: Db) {
    let ledger = Ledger::start().await;
    let tables = [
        &*source("stripe", "m1"),
        &source("stripe", "m2"),
        &ledger.table(),
    ];
    let replica = Replica::start_in(with_keys(&["stripe"]), &db, &tables).await;
    send(
        &replica,
        "stripe",
        "m1",
        "--story paid --reference test-1 --sandbox",
    );
    send(
        &replica,
        "stripe",
        "m1",
        "--story partly-refunded --reference order-77 --amount 100·USD --repeat 2 --shuffle",
    );
    ledger.reaches("order-77", "80").await;
    settle(&db).await;

    let bodies = ledger.bodies();
    assert!(bodies.iter().all(|body| body["type"] == "payment.changed"
        && body["data"]["payment"]["reference"] != "test-1"));
    let last = bodies
        .iter()
        .max_by_key(|body| body["data"]["version"].as_u64())
        .unwrap();
    let stored = replica
        .run("payments list --json --environment production")
        .json()
        .remove(0);
    for (field, value) in last["data"]["payment"].as_object().unwrap() {
        assert_eq!(stored[field], *value, "{field}");
    }
    assert_eq!(
        [&stored["account"], &stored["refunded"], &stored["net"]],
        ["m1", "20.00", "80.00"]
    );

    let changes = replica.lists("--origin change", bodies.len()).await;
    assert!(
        changes
            .iter()
            .all(|change| change["subject"] == stored["payment_id"]
                && change["consumer"] == "ledger")
    );
    let hint = format!("`payments show {}`", stored["payment_id"].as_str().unwrap());
    replica
        .inbox(&format!("show {}", changes[0]["id"]))
        .ends(0, "payment.changed")
        .ends(0, &hint);
    replica.inbox("consumers").ends(0, "@payments");
    eventually("the figures", async || {
        replica.inbox("stats --max-silence 1h").code == 0
    })
    .await;
    replica.reload(&tables).await;
    assert!(
        !replica.log().contains("not in the file"),
        "{}",
        replica.log()
    );
}

/// A source for one life, with the sender whose requests it takes.
fn source_of(folder: &Folder, life: &Life, account: &str) -> (String, Sender) {
    let preset = Preset::named(&life.provider).unwrap();
    let sender = crate::support::sender_of(preset, 0);
    let mut table = format!(
        "[[source]]\npath = '/{account}'\nprovider = '{}'\naccount = '{account}'\nallow = '127.0.0.1'\n\
         acknowledge_only = true\nurl = '{}'\n",
        life.provider,
        Sender::PUBLIC_URL
    );
    for (key, secret) in [
        ("key", sender.key().map(|key| key.verifying_key())),
        ("url_secret", sender.url_secret()),
    ] {
        if let Some(secret) = secret {
            folder.write(&format!("{account}.{key}"), secret);
            table += &format!("{key}_file = '{account}.{key}'\n");
        }
    }
    let mut options = life.options.clone();
    // What a life leaves out of its mapping's options has its default.
    let is_of_mapping = |name: &str| preset.payments(&Setup::new().option(name, "?")).is_err();
    for (name, value) in preset
        .example_options()
        .filter(|(name, _)| !is_of_mapping(name))
    {
        options.entry(name.into()).or_insert(value.into());
    }
    (
        options.iter().fold(table, |table, (name, value)| {
            table + &format!("options.{name} = '{value}'\n")
        }),
        sender,
    )
}

async fn every_life_ends_at_its_net(db: Db) {
    let (ledger, folder, mut lives) = (Ledger::start().await, Folder::new(), life::all());
    // These need their provider's API, and the inbox's tests play them.
    lives.retain(|life| !life.has_answers() && life.provider != "mollie-classic");
    let accounts: Vec<_> = (0..lives.len())
        .map(|number| format!("life{number}"))
        .collect();
    let (sources, senders): (String, Vec<_>) = lives
        .iter()
        .zip(&accounts)
        .map(|(life, account)| source_of(&folder, life, account))
        .unzip();
    let destination = ledger.table() + "environment = ['production', 'sandbox']";
    let replica = Replica::start_in(folder, &db, &[&sources, &destination]).await;
    assert!(!replica.log().contains("gets nothing"), "{}", replica.log());
    let (inbox, mut random) = (db.inbox().await, fastrand::Rng::with_seed(23));
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();

    for ((life, account), sender) in lives.iter().zip(&accounts).zip(senders) {
        let deliveries = life.deliveries()(account);
        if let Some(expected) = life.expected(deliveries[0].scope()) {
            inbox.expect(expected).await.unwrap();
        }
        let mut twice: Vec<&Delivery> = deliveries.iter().chain(&deliveries).collect();
        random.shuffle(&mut twice);
        for delivery in twice {
            let (head, body) = sender
                .body(delivery.body().to_vec())
                .sign(&format!("/{account}"))
                .unwrap()
                .into_parts();
            let request = client
                .post(format!("{}{}", replica.provider.url, head.uri))
                .headers(head.headers);
            assert!(
                request
                    .body(body)
                    .send()
                    .await
                    .unwrap()
                    .status()
                    .is_success(),
                "{}: {}",
                life.provider,
                life.name
            );
        }
    }
    settle(&db).await;

    let stored = replica
        .run("payments list --json --limit 100000")
        .ends(0, "")
        .json();
    assert!(lives.len() >= 17 && stored.len() >= 17);
    for (life, account) in lives.iter().zip(&accounts) {
        let own = stored
            .iter()
            .filter(|payment| payment["account"] == **account);
        life.check(
            &own.map(|payment| serde_json::from_value(payment.clone()).unwrap())
                .collect::<Vec<PaymentState>>(),
            life.doubt_of_duplicates(),
        );
        let booked = ledger
            .movements("account", account)
            .into_iter()
            .filter(|one| one.currency() == life.net().currency());
        assert_eq!(
            booked.map(Money::amount).sum::<Decimal>(),
            life.net().amount(),
            "{}: {}",
            life.provider,
            life.name
        );
    }
}

async fn a_new_one_must_say_where_it_starts(db: Db) {
    let (ledger, events, stripe) = (
        Ledger::start().await,
        Ledger::start().await,
        source("stripe", "m1"),
    );
    let replica = Replica::start_in(
        with_keys(&["stripe"]),
        &db,
        &[&stripe, &events.for_events("old")],
    )
    .await;
    send(&replica, "stripe", "m1", "--story paid --reference early");

    replica
        .reload_until(
            "the old settings stay",
            &[&source("stripe", "m2"), &ledger.table()],
        )
        .await;
    let started = finish(
        replica
            .folder
            .command("serve --config serve.toml")
            .env("INBOX", &db.url)
            .env("LEDGER_SECRET", KEY),
        "",
    );
    for said in [replica.log(), started.ends(2, "").err] {
        assert!(
            ["line 11: destination", "`start = ", "`take_over = "]
                .iter()
                .all(|words| said.contains(words)),
            "{said}"
        );
    }
    let forwarded = events.bodies().len();
    send(&replica, "stripe", "m1", "--story paid --reference between");
    eventually("the old destination's events", async || {
        events.bodies().len() > forwarded
    })
    .await;
    assert!(!replica.inbox("consumers").out.contains("ledger"));

    replica
        .reload(&[&stripe, &(ledger.table() + "start = 'beginning'")])
        .await;
    ledger.reaches("early", "100").await;
    ledger.reaches("between", "100").await;
    // Once it has started, it needs the key no more.
    replica.reload(&[&stripe, &ledger.table()]).await;
}

async fn taking_over_books_only_what_the_predecessor_has_not(db: Db) {
    let (ledger, events, stripe) = (
        Ledger::start().await,
        Ledger::start().await,
        source("stripe", "m1"),
    );
    let replica = Replica::start_in(
        with_keys(&["stripe"]),
        &db,
        &[&stripe, &events.for_events("old")],
    )
    .await;
    let sent = send(&replica, "stripe", "m1", "--story paid --reference booked")
        .out
        .lines()
        .count();
    replica.lists("--state done", sent).await;
    replica.inbox("pause --consumer old").ends(0, "paused");
    send(
        &replica,
        "stripe",
        "m1",
        "--story partly-refunded --reference left",
    );

    replica
        .reload_until(
            "take over from olf",
            &[&stripe, &(ledger.table() + "take_over = 'olf'")],
        )
        .await;
    replica
        .reload(&[&stripe, &(ledger.table() + "take_over = 'old'")])
        .await;
    ledger.reaches("left", "80").await;
    settle(&db).await;
    assert_eq!(ledger.movements("reference", "booked"), []);
    assert_eq!(
        listed(&replica, "--reference booked", "net"),
        json!(["100.00"])
    );
}

async fn each_account_has_its_own_capture_and_a_failed_reload_keeps_it(db: Db) {
    let ledger = Ledger::start().await;
    let adyen = |account, capture| {
        source("adyen", account) + &format!("options = {{ capture = '{capture}' }}")
    };
    let tables = [
        &*adyen("now", "automatic"),
        &adyen("later", "manual"),
        &ledger.table(),
    ];
    let replica = Replica::start_in(with_keys(&["adyen"]), &db, &tables).await;
    // With automatic capture, the story is an authorisation alone.
    let authorise = |account, reference| {
        send(
            &replica,
            "adyen",
            account,
            &format!("--option capture=automatic --story paid --reference {reference}"),
        )
    };
    authorise("now", "a");
    authorise("later", "b");

    let startless = ledger.for_events("second") + "payments = true";
    let refused = [
        &*adyen("now", "manual"),
        &adyen("later", "automatic"),
        &ledger.table(),
        &startless,
    ];
    replica
        .reload_until("the old settings stay", &refused)
        .await;
    authorise("now", "c");
    authorise("later", "d");
    settle(&db).await;
    replica.reload(&refused[..3]).await;
    authorise("later", "e");
    settle(&db).await;
    assert_eq!(
        ["a", "b", "c", "d", "e"].map(|order| ledger.balance(order)),
        [100, 0, 100, 0, 100].map(Decimal::from)
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_secret_in_pawapays_url_lets_an_expected_callback_move_money() {
    const SECRET: &str = "9f2c71d04be8a6355c1e07ab94d3f862";
    let (db, ledger, folder) = (Db::sqlite(), Ledger::start().await, Folder::new());
    let sender_to = |account: &str, url: &str| {
        let key = SigningKey::generate_kind(&pawapay::PRODUCTION.scheme().unwrap(), KeyKind::P256)
            .unwrap();
        folder.write(&format!("{account}.key"), key.verifying_key());
        Sender::from_preset(pawapay::PRODUCTION, Some(key), url).unwrap()
    };
    let public = sender_to("public", Sender::PUBLIC_URL);
    let secret = sender_to("secret", &format!("{}/{SECRET}", Sender::PUBLIC_URL));
    folder.write("url.secret", SECRET);
    let source = |account: &str| {
        format!(
            "[[source]]\npath = '/{account}'\nprovider = 'pawapay'\naccount = '{account}'\nkey_file = '{account}.key'\nurl = '{}'\n",
            Sender::PUBLIC_URL
        )
    };
    let tables = [
        &*source("public"),
        &(source("secret") + "url_secret_file = 'url.secret'"),
        &ledger.table(),
    ];
    let replica = Replica::start_in(folder, &db, &tables).await;
    let (inbox, client) = (
        db.inbox().await,
        reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap(),
    );
    for (account, sender, path) in [
        ("public", public, "/public"),
        ("secret", secret, &format!("/secret/{SECRET}")),
    ] {
        let scope = Scope::new("pawapay").with_account(account);
        inbox
            .expect(Expected::charge_with_id(
                scope,
                "d1",
                "25 ZMW".parse().unwrap(),
            ))
            .await
            .unwrap();
        let paid =
            json!({"depositId": "d1", "status": "COMPLETED", "amount": "25", "currency": "ZMW"});
        let (head, body) = sender
            .body(paid.to_string())
            .sign(path)
            .unwrap()
            .into_parts();
        let request = client
            .post(format!("{}{path}", replica.provider.url))
            .headers(head.headers);
        assert_eq!(request.body(body).send().await.unwrap().status(), 200);
    }
    settle(&db).await;
    assert_eq!(
        listed(&replica, "--account public", "confirmed"),
        json!([false])
    );
    eventually("the booking", async || {
        ledger.movements("account", "secret").len() == 1
    })
    .await;
}

#[test]
fn a_check_refuses_what_makes_no_sense_with_payments() {
    let folder = with_keys(&["stripe", "adyen", "github"]);
    let destination =
        "[[destination]]\nname = 'ledger'\nurl = 'http://127.0.0.1:1'\nkey_env = 'LEDGER_SECRET'\n";
    let (stripe, adyen, github) = (
        source("stripe", "m1"),
        source("adyen", "m1"),
        source("github", "m1"),
    );
    let manual = adyen.clone() + "options = { capture = 'manual' }\n";
    let other_path = adyen.replace("/adyen/m1", "/other") + "options = { capture = 'automatic' }\n";
    for (keys, sources, code, words) in [
        (
            "events = 'charge.*'",
            &*stripe,
            2,
            "line 6: destination.events: with `payments = true`",
        ),
        (
            "envelope = false",
            &stripe,
            2,
            "line 6: destination.envelope: with `payments = true`",
        ),
        (
            "since = '2d'",
            &stripe,
            2,
            "line 6: destination.since: a destination has no such key",
        ),
        (
            "start = 'now'",
            &stripe,
            2,
            "line 6: destination.start: unknown variant, expected `beginning`",
        ),
        (
            "start = 'beginning'\ntake_over = 'old'",
            &stripe,
            2,
            "line 7: destination.take_over: give this or start",
        ),
        (
            "take_over = 'ledger'",
            &stripe,
            2,
            "line 6: destination.take_over: it names this destination",
        ),
        (
            "take_over = ''",
            &stripe,
            0,
            "ledger, of payments, taking over from the default consumer",
        ),
        (
            "environment = ['production', 'sandbox']",
            &(stripe.clone() + &source("stripe", "m2")),
            0,
            "is valid",
        ),
        (
            "",
            &github,
            2,
            "line 2: destination: it can match no source whose payments are mapped",
        ),
        (
            "providers = 'github'",
            &(stripe.clone() + &github),
            2,
            "it can match no source",
        ),
        (
            "",
            &(stripe.clone() + "environment = 'sandbox'\n" + &github),
            2,
            "it can match no source",
        ),
        (
            "",
            &(stripe.clone() + &github),
            0,
            "it gets nothing from github",
        ),
        ("", "", 0, "is valid"),
        ("providers = 'github'", "", 2, "it can match no source"),
        (
            "",
            &adyen,
            2,
            r#"line 8: source.options: Adyen's payments need the option capture, which is "manual" or"#,
        ),
        (
            "",
            &manual.replace("manual", "manually"),
            2,
            "line 13: source.options: ",
        ),
        ("", &manual, 0, "is valid"),
        (
            "providers = 'stripe'",
            &(stripe.clone() + &adyen),
            0,
            "is valid",
        ),
        (
            "",
            &(manual.clone() + &other_path),
            2,
            "line 20: source.options: an earlier source of this provider",
        ),
        (
            "",
            &(manual.clone() + &other_path.replace("automatic", "manual")),
            0,
            "is valid",
        ),
    ] {
        check(
            &folder,
            format!("{destination}payments = true\n{keys}\n{sources}"),
        )
        .ends(code, words);
    }
    for key in ["start = 'beginning'", "take_over = 'old'"] {
        check(&folder, format!("{destination}{key}\n{stripe}"))
            .ends(2, "it needs `payments = true`");
    }
    configure(&folder, &[&adyen, destination]);
    finish(
        folder
            .command("serve --check --config serve.toml")
            .env("LEDGER_SECRET", KEY),
        "",
    )
    .ends(0, "is valid");
}
