//! The `payments` command.

use serde_json::{Value, json};
use tower_webhook::Decimal;
use tower_webhook::delivery::Scope;
use tower_webhook::payments::Expected;

use super::{Ledger, listed, send, settle, source, with_keys};
use crate::database::Db;
use crate::replica::{Replica, eventually};

on_both_databases!(
    payments_are_found_by_any_name_and_filter,
    an_expectation_is_met_or_short_or_overdue,
    accepting_shows_what_would_move_and_then_moves_it,
    a_rebuild_needs_its_setting_and_books_the_difference,
    an_export_is_exact_and_safe_in_a_spreadsheet,
);

async fn start(db: &Db, sources: &[(&str, &str)]) -> (Replica, Ledger) {
    let (ledger, mut presets) = (
        Ledger::start().await,
        Vec::from_iter(sources.iter().map(|(preset, _)| *preset)),
    );
    presets.dedup();
    let table = |&(preset, account): &(&str, &str)| {
        source(preset, account)
            + if preset == "adyen" {
                "options = { capture = 'manual' }\n"
            } else {
                ""
            }
    };
    let destination = ledger.table() + "environment = ['production', 'sandbox']";
    (
        Replica::start_in(
            with_keys(&presets),
            db,
            &[&sources.iter().map(table).collect::<String>(), &destination],
        )
        .await,
        ledger,
    )
}

async fn payments_are_found_by_any_name_and_filter(db: Db) {
    let (replica, _ledger) = start(&db, &[("stripe", "m1"), ("paystack", "m2")]).await;
    for (provider, account, flags) in [
        (
            "stripe",
            "m1",
            "--story partly-refunded --reference order-1",
        ),
        ("paystack", "m2", "--story paid --reference order-1"),
        (
            "paystack",
            "m2",
            "--story payout-returned --reference pay_1",
        ),
        (
            "stripe",
            "m1",
            "--story paid --reference test\u{1b}[2J --sandbox",
        ),
    ] {
        send(&replica, provider, account, flags);
        settle(&db).await;
    }
    let (all, ids) = (
        listed(&replica, "", "payment_id"),
        listed(&replica, "", "id"),
    );
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    for (filter, chosen) in [
        ("--provider Paystack", &[1, 2][..]),
        ("--account m1 --environment production", &[0]),
        ("--kind payout", &[2]),
        ("--reference order-1", &[0, 1]),
        (&format!("--id {}", text(&ids[0])), &[0]),
        ("--since 1h", &[0, 1, 2, 3]),
        ("--until 1h", &[]),
        (&format!("--before {}", text(&all[2])), &[0, 1]),
        ("--open", &[]),
        ("--attention", &[]),
        ("--concern short", &[]),
        ("--no-account", &[]),
        ("--account M1· --environment production", &[0]),
    ] {
        assert_eq!(
            listed(&replica, filter, "payment_id"),
            Value::from_iter(chosen.iter().map(|&at| all[at].clone())),
            "{filter}"
        );
    }
    replica
        .run("payments list --account m7")
        .ends(1, "there is no account named");
    let page = replica
        .run("payments list --limit 1")
        .ends(0, &format!("--before {} for the next page", text(&all[3])));
    assert!(
        page.out.contains("sandbox") && !page.out.contains('\x1b'),
        "{page:?}"
    );

    let shown = |name: &str| {
        replica
            .run(&format!("payments show --json {name}"))
            .ends(0, "")
            .json()
    };
    assert_eq!(all[0], "pay_1");
    for name in ["pay_1", "·PAY_1·", &text(&ids[0]), "order-1· --account m1"] {
        assert!(
            matches!(&shown(name)[..], [payment] if payment["payment_id"] == "pay_1"),
            "{name}"
        );
    }
    assert_eq!(
        (
            shown("order-1").len(),
            &shown("pay_1 --kind payout")[0]["payment_id"]
        ),
        (2, &all[2])
    );
    let payment = shown("pay_1").remove(0);
    let changes = payment["changes"].as_array().unwrap();
    let amounts = changes
        .iter()
        .flat_map(|change| change["movements"].as_array().unwrap())
        .map(|one| text(&one["amount"]));
    assert_eq!(
        amounts
            .map(|amount| amount.parse::<Decimal>().unwrap())
            .sum::<Decimal>(),
        80.into()
    );
    assert!(
        changes
            .iter()
            .all(|change| change["consumer"] == "ledger" && change["state"] == "done")
    );
    assert!(
        payment["reports"]
            .as_array()
            .unwrap()
            .iter()
            .any(|report| report["kind"] == "refund")
    );
    replica
        .run("payments show order-1")
        .ends(0, "refund -20.00 USD")
        .ends(0, "charge 100.00 NGN");
    assert!(
        !replica
            .run(&format!("payments show {}", text(&all[3])))
            .ends(0, "test")
            .out
            .contains('\x1b')
    );
    replica
        .run("payments show pay_99")
        .ends(1, "no payment has the id or reference pay_99");
    replica
        .run("payments accept order-1")
        .ends(2, &format!("name one of pay_1, {}", text(&all[1])));
}

async fn an_expectation_is_met_or_short_or_overdue(db: Db) {
    let (replica, ledger) = start(&db, &[("stripe", "m1")]).await;
    let expect = |flags: &str| replica.run(&format!("payments expect {flags}"));
    for flags in [
        "met --amount 100·USD",
        "short --amount 120·usd",
        "late --amount 5·USD --within 1ms",
    ] {
        expect(&format!(
            "--provider stripe --account M1 --reference {flags}"
        ))
        .ends(0, "from stripe for m1");
    }
    assert_eq!(
        listed(&replica, "--open --reference met", "expectation"),
        json!(["waiting"])
    );
    send(
        &replica,
        "stripe",
        "m1",
        "--story paid --reference met --repeat 2",
    );
    send(&replica, "stripe", "m1", "--story paid --reference short");
    settle(&db).await;
    eventually("an overdue order", async || {
        listed(&replica, "--overdue", "reference") == json!(["late"])
    })
    .await;
    assert_eq!(
        listed(&replica, "--attention", "expectation")
            .as_array()
            .unwrap()
            .len(),
        2
    );
    replica
        .run("payments show short")
        .ends(0, "needs attention: short")
        .ends(0, "120.00 USD");
    let fulfilled = ledger
        .bodies()
        .into_iter()
        .filter(|body| body["data"]["fulfil"] == true);
    assert_eq!(
        Value::from_iter(fulfilled.map(|body| body["data"]["payment"]["reference"].clone())),
        json!(["met"])
    );

    for (flags, words) in [
        (
            "--provider strip --reference a --amount 1·USD",
            "did you mean stripe",
        ),
        (
            "--provider github --reference a --amount 1·USD",
            "not mapped",
        ),
        (
            "--provider stripe --reference a --amount 1·USD --config serve.toml --inbox",
            "no source has this",
        ),
        (
            "--provider stripe --reference a --amount 1·USD",
            "knows stripe for m1, but not stripe;",
        ),
        (
            "--provider stripe --account m2 --reference a --amount 1·USD",
            "but not stripe for m2",
        ),
        (
            "--provider stripe --reference a --amount 0·USD",
            "above zero",
        ),
        (
            "--provider stripe --reference a --amount 1,000·USD",
            "thousands separator",
        ),
        (
            "--provider stripe --reference a --id b --amount 1·USD",
            "cannot be used with",
        ),
        (
            "--provider afriex-sandbox --environment production --id b --amount 1·USD",
            "--environment",
        ),
    ] {
        expect(&flags.replace("--inbox", &format!("--inbox {}", db.url))).ends(2, words);
    }
    expect("--provider stripe --account m2 --reference a --amount 1·USD --force")
        .ends(0, "from stripe for m2");
}

async fn accepting_shows_what_would_move_and_then_moves_it(db: Db) {
    let (replica, ledger) = start(&db, &[("afriex", "m1")]).await;
    for reference in ["asked", "scripted", "expected"] {
        send(
            &replica,
            "afriex",
            "m1",
            &format!("--story paid --reference {reference} --amount 70·NGN"),
        );
    }
    settle(&db).await;
    assert_eq!(
        listed(&replica, "--attention", "confirmed"),
        json!([false, false, false])
    );
    replica
        .run("payments show asked")
        .ends(0, "needs attention: unconfirmed")
        .ends(0, "payments accept pay_");

    replica
        .run("payments accept asked --dry-run")
        .ends(0, "moves: charge 70.00 NGN")
        .ends(0, "dry run");
    let on_a_terminal = |answer| {
        replica
            .folder
            .on_a_terminal(&format!("payments accept asked --inbox {}", db.url), answer)
    };
    let refused = on_a_terminal("n\n");
    assert!(
        refused.contains("moves: charge 70.00 NGN") && refused.contains("nothing was changed"),
        "{refused}"
    );
    assert_eq!(
        listed(&replica, "--reference asked", "confirmed"),
        json!([false])
    );
    on_a_terminal("y\n");
    ledger.reaches("asked", "70").await;

    let accepted = replica
        .run("payments accept scripted --json --by ada --reason checked")
        .json()
        .remove(0);
    assert_eq!(
        accepted["movements"],
        json!([{"kind": "charge", "amount": "70.00", "currency": "NGN"}])
    );
    ledger.reaches("scripted", "70").await;
    let action = replica.inbox("actions --json").json().remove(0);
    assert_eq!([&action["by"], &action["reason"]], ["ada", "checked"]);

    let id = listed(&replica, "--attention", "id")[0]
        .as_str()
        .unwrap()
        .to_owned();
    replica
        .run(&format!(
            "payments expect --provider afriex --account m1 --id {id} --amount 70·NGN"
        ))
        .ends(0, &id);
    ledger.reaches("expected", "70").await;
    assert_eq!(listed(&replica, "--attention", "id"), json!([]));
}

async fn a_rebuild_needs_its_setting_and_books_the_difference(db: Db) {
    let (replica, ledger) = start(&db, &[("adyen", "m1"), ("adyen", "m2"), ("stripe", "m1")]).await;
    for account in ["m1", "m2"] {
        send(
            &replica,
            "adyen",
            account,
            &format!("--option capture=automatic --story paid --reference of-{account}"),
        );
    }
    send(&replica, "stripe", "m1", "--story paid");
    settle(&db).await;
    let rebuild = |flags: &str| replica.run(&format!("payments rebuild {flags}"));
    let automatic = "--provider adyen --option capture=automatic";
    rebuild("").ends(2, "--provider adyen --option capture=");
    rebuild("--option capture=automatic").ends(2, "it needs --provider");
    rebuild(automatic).ends(2, "add --account");
    rebuild("--provider adyen --account m1 --option capture=auto").ends(2, "--option: ");
    rebuild("--provider stripe").ends(0, "changed 0 payments");
    rebuild(&format!("{automatic} --account m1 --dry-run"))
        .ends(0, "moves: charge 100.00")
        .ends(0, "would have changed 1");

    let on_a_terminal = format!(
        "payments rebuild {automatic} --account m1 --inbox {}",
        db.url
    );
    let refused = replica.folder.on_a_terminal(&on_a_terminal, "\n");
    assert!(
        refused.contains("net: 0.00 -> 100.00") && refused.contains("nothing was changed"),
        "{refused}"
    );
    assert_eq!(
        listed(&replica, "--provider adyen", "net"),
        json!(["0.00", "0.00"])
    );
    replica.folder.on_a_terminal(&on_a_terminal, "yes\n");
    ledger.reaches("of-m1", "100").await;
    assert_eq!(listed(&replica, "--account m2", "net"), json!(["0.00"]));

    // The file still says manual, so it undoes that. It is read without the secrets that it names.
    let mut command = replica
        .folder
        .command("payments rebuild --json --config serve.toml");
    let lines = crate::harness::finish(command.env("INBOX", &db.url), "")
        .ends(0, "")
        .json();
    assert_eq!(
        (&lines[0]["movements"][0]["amount"], &lines[1]["changed"]),
        (&json!("-100.00"), &json!(1))
    );
    ledger.reaches("of-m1", "0").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rebuild_takes_no_default_for_a_setting() {
    let db = Db::sqlite();
    let (replica, _ledger) = start(&db, &[("korapay", "m1")]).await;
    send(&replica, "korapay", "m1", "--story paid");
    settle(&db).await;
    replica
        .run("payments rebuild")
        .ends(2, "--provider korapay --option ");
    replica
        .run("payments rebuild --provider korapay --option other=1")
        .ends(2, "depends on");
    replica
        .run(&format!(
            "payments rebuild --config serve.toml --inbox {}",
            db.url
        ))
        .ends(0, "changed 0 payments");
}

async fn an_export_is_exact_and_safe_in_a_spreadsheet(db: Db) {
    // More than one page.
    const ORDERS: usize = 510;
    let (replica, _ledger) = start(&db, &[("stripe", "m1")]).await;
    let paid = "--story paid --amount 90071992547409.93·USD --reference";
    for reference in [
        "=1+1;@SUM(A1)",
        "-5",
        "007",
        "1234567890123456",
        "41",
        "Adéọlá,\"x\"",
    ] {
        send(&replica, "stripe", "m1", &format!("{paid}={reference}"));
    }
    send(
        &replica,
        "stripe",
        "m1",
        "--story paid --reference test --sandbox",
    );
    let payout = json!({"id": "po_1", "object": "payout", "status": "paid", "amount": 2550, "currency": "usd"});
    let event = json!({"id": "evt_1", "type": "payout.paid", "created": 1_772_442_900, "data": {"object": payout}});
    replica.folder.write("payout", event.to_string());
    send(&replica, "stripe", "m1", "--body payout");
    settle(&db).await;
    let inbox = db.inbox().await;
    for number in 0..ORDERS {
        let expected = Expected::charge(
            Scope::new("stripe"),
            &format!("order-{number}"),
            "1 USD".parse().unwrap(),
        );
        inbox.expect(expected).await.unwrap();
    }

    let lines = replica
        .run("payments export")
        .ends(0, "test payments were left out")
        .json();
    assert_eq!(
        lines,
        replica
            .run("payments list --json --environment production --limit 9999")
            .json()
    );
    assert_eq!(lines.len(), ORDERS + 7);
    assert_eq!(
        replica.run("payments export --environment sandbox").json()[0]["reference"],
        "test"
    );

    let sheet = replica
        .run("payments export --format csv --account m1")
        .ends(0, ",-25.50,")
        .out;
    assert!(sheet.starts_with('\u{feff}'));
    let mut reader = csv::Reader::from_reader(sheet.as_bytes());
    let rows: Vec<std::collections::HashMap<String, String>> =
        reader.deserialize().map(Result::unwrap).collect();
    let mut charges: Vec<_> = rows.iter().filter(|row| row["kind"] == "charge").collect();
    assert!(
        charges
            .iter()
            .all(|row| row["net"] == "90071992547409.93" && row["currency"] == "USD"),
        "{sheet}"
    );
    charges.sort_by_key(|row| &row["reference"]);
    let references: Vec<_> = charges.iter().map(|row| &row["reference"]).collect();
    assert_eq!(
        references,
        [
            "'-5",
            "'007",
            "'1234567890123456",
            "'=1+1;'@SUM(A1)",
            "41",
            "Adéọlá,\"x\""
        ]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_very_long_reference_is_listed_whole_and_widens_no_other_row() {
    let db = Db::sqlite();
    let (replica, _ledger) = start(&db, &[("paystack", "m1")]).await;
    let long = "x".repeat(70_000);
    for reference in [&long, "short"] {
        let flags =
            format!("--provider paystack --account m1 --amount 1·NGN --reference {reference}");
        replica
            .run(&format!("payments expect {flags} --json"))
            .ends(0, "NGN");
    }
    let table = replica.run("payments list").ends(0, &long).out;
    let short = table.lines().find(|line| line.contains("short")).unwrap();
    assert!(short.len() < 500, "{}", short.len());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_expectation_that_nothing_could_meet_is_refused() {
    let (db, ledger) = (Db::sqlite(), Ledger::start().await);
    let sandbox = source("paystack", "m1") + "environment = 'sandbox'\n";
    let destination = ledger.table() + "environment = ['production', 'sandbox']";
    let replica = Replica::start_in(with_keys(&["paystack"]), &db, &[&sandbox, &destination]).await;
    let expect = |flags: &str| {
        replica.run(&format!(
            "payments expect --provider paystack --account m1 --reference a {flags}"
        ))
    };
    expect("--amount 10·NGN").ends(2, "--environment sandbox");
    expect("--amount 10.001·NGN --environment sandbox").ends(2, "more decimals");
    expect("--amount 10.010·NGN --environment sandbox").ends(0, "10.01 NGN");
}
