//! `payments reconcile`, `backfill` and the daily comparison, against a stand-in for Paystack.

use serde_json::{Value, json};

use super::{Ledger, send, settle, source, with_keys};
use crate::books::{Books, charge, webhook};
use crate::database::Db;
use crate::harness::{Folder, Ran, finish};
use crate::replica::{Replica, eventually};
use crate::serve_config::check;
use crate::support::serve;

on_both_databases!(
    it_shows_the_differences_and_a_backfill_mends_them,
    an_inbox_without_payments_is_never_said_to_agree,
    serve_compares_daily_and_its_gauge_clears,
);

struct Shop {
    replica: Replica,
    books: Books,
    api: String,
    inbox: String,
}

impl Shop {
    /// Receives the webhooks of [`Books::disagree`], and of `more`.
    async fn start(db: &Db, destination: &str, more: &[Value]) -> Self {
        let (books, folder) = (Books::default(), with_keys(&["paystack"]));
        let charges = [&books.disagree()[..], more].concat();
        for (number, charge) in charges.iter().enumerate() {
            folder.write(&format!("{number}.json"), webhook(charge).to_string());
        }
        folder.write("api.key", "sk_live_1");
        let admin = "[admin]\nlisten = '127.0.0.1:0'";
        let replica =
            Replica::start_in(folder, db, &[admin, &source("paystack", "m1"), destination]).await;
        (0..charges.len()).for_each(|number| {
            drop(send(
                &replica,
                "paystack",
                "m1",
                &format!("--body {number}.json"),
            ))
        });
        if destination.contains("payments = true") {
            settle(db).await;
        }
        Self {
            replica,
            api: format!("http://{}", serve(books.router()).await),
            books,
            inbox: db.url.clone(),
        }
    }

    fn run(&self, words: &str) -> Ran {
        self.run_for("m1", words)
    }

    fn run_for(&self, account: &str, words: &str) -> Ran {
        let span = "--since 2026-03-01 --until 2026-04-01";
        let folder = Folder::new();
        let mut command = folder.command(&format!(
            "{words} --provider paystack --account {account} {span} --api-url {}",
            self.api
        ));
        finish(
            command
                .env("PAYSTACK_SECRET_KEY", "sk_live_1")
                .env("DATABASE_URL", &self.inbox),
            "",
        )
    }
}

async fn it_shows_the_differences_and_a_backfill_mends_them(db: Db) {
    let ledger = Ledger::start().await;
    let shop = Shop::start(&db, &ledger.table(), &[]).await;
    let mut odd = charge(1_234_567_890_123_456_789, "success", 1);
    odd["reference"] = json!("=1+1\u{1b}[2J");
    shop.books.entries().listed.push(odd);

    shop.run_for("m2", "payments reconcile")
        .ends(1, "knows paystack for m1, but not paystack for m2");
    let table = shop
        .run("payments reconcile")
        .ends(1, "5 of 7 payments differ")
        .out;
    let has_row = |row: &str| {
        table
            .lines()
            .any(|line| Vec::from_iter(line.split_whitespace()).join(" ") == row)
    };
    assert!(
        has_row("amount_differs charge 2 order-2 pay_2 settled 200.00 NGN settled 150.00 NGN"),
        "{table}"
    );
    assert!(
        has_row("charge NGN 4 4 1100.00 651.00 - -") && !table.contains('\u{1b}'),
        "{table}"
    );

    let mut lines = shop.run("payments reconcile --json").ends(1, "").json();
    let summary = lines.pop().unwrap();
    let differences: Vec<_> = lines.iter().map(|line| &line["difference"]).collect();
    assert_eq!(
        differences,
        [
            "amount_differs",
            "status_differs",
            "missing_here",
            "missing_here",
            "missing_there"
        ]
    );
    assert_eq!(
        [
            &lines[1]["reference"],
            &lines[1]["here"]["paid"],
            &lines[1]["there"]["meaning"]
        ],
        ["order-3", "300.00", "failed"]
    );
    assert_eq!(
        (&summary["agrees"], &summary["totals"][0]["there"]["paid"]),
        (&json!(false), &json!("651.00"))
    );

    let csv = shop
        .run("payments reconcile --format csv")
        .ends(1, "5 of 7")
        .out;
    assert!(
        csv.contains(r#""'1234567890123456789","'=1+1"#) && csv.contains("\"total\",\"charge\""),
        "{csv}"
    );
    assert_eq!(csv.lines().count(), 7);
    shop.run("payments reconcile --format csv --json")
        .ends(2, "--format");

    shop.run("backfill")
        .ends(1, "stored 2 new events")
        .ends(1, "missing_there")
        .ends(1, "1 of 7 payments differ; 2 agree");
    for (reference, balance) in [("order-2", "150"), ("order-3", "0"), ("order-4", "400")] {
        ledger.reaches(reference, balance).await;
    }
    shop.books.entries().listed.push(charge(5, "success", 500));
    shop.run("payments reconcile")
        .ends(0, "no difference in 7 payments");

    shop.books.entries().withheld = 1;
    for format in ["table", "jsonl", "csv"] {
        assert_eq!(
            shop.run(&format!("payments reconcile --format {format}"))
                .ends(1, "fell short")
                .out,
            ""
        );
    }
}

async fn an_inbox_without_payments_is_never_said_to_agree(db: Db) {
    let shop = Shop::start(&db, &Ledger::start().await.for_events("ledger"), &[]).await;
    assert_eq!(
        shop.run("payments reconcile")
            .ends(1, "no consumer of payments")
            .out,
        ""
    );
    let backfill = shop
        .run("backfill")
        .ends(1, "stored 1 new events")
        .ends(1, "only stored events were compared");
    backfill.ends(1, "amount_differs").ends(1, "status_differs");
}

async fn serve_compares_daily_and_its_gauge_clears(db: Db) {
    let (ledger, mut today) = (Ledger::start().await, charge(9, "success", 9));
    today["paid_at"].take();
    let Shop {
        replica,
        books,
        api,
        ..
    } = Shop::start(&db, &ledger.table(), &[today.clone()]).await;
    replica
        .run("payments comparisons")
        .ends(1, "no daily comparison");

    let poll = format!("poll = {{ key_file = 'api.key', url = '{api}', reconcile = true }}");
    let tables = [
        "[admin]\nlisten = '127.0.0.1:0'",
        &(source("paystack", "m1") + &poll),
        &ledger.table(),
    ];
    let metrics = format!("{}/metrics", replica.address("admin listening on ").await);
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();
    let gauge_is = async |value: &str| {
        let text = client
            .get(&metrics)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        text.lines().any(|line| {
            line.starts_with("webhook_comparison_differences{") && line.ends_with(value)
        })
    };
    replica.reload(&tables).await;
    eventually("the difference", async || {
        gauge_is("} 1").await && replica.log().contains("payments differ")
    })
    .await;
    ledger.reaches("order-4", "400").await;
    replica
        .run("payments comparisons")
        .ends(1, "1 of 6 payments differ")
        .ends(1, "missing_there");

    books.entries().listed.push(today);
    db.execute("UPDATE webhook_comparisons SET due_at = 0")
        .await;
    replica.reload(&tables).await;
    eventually("its end", async || gauge_is("} 0").await).await;
    let last = replica
        .run("payments comparisons --json")
        .ends(0, "")
        .json()
        .remove(0);
    assert_eq!(
        [&last["agrees"], &last["account"], &last["compared"]],
        [&json!(true), &json!("m1"), &json!(6)]
    );

    replica
        .reload(&[tables[0], &source("paystack", "m1"), tables[2]])
        .await;
    assert!(
        !replica
            .metrics()
            .await
            .contains("webhook_comparison_differences{")
    );
}

#[test]
fn a_provider_without_a_list_cannot_be_reconciled() {
    let source = "[[source]]\npath = '/'\nprovider = 'interswitch'\nkey_file = 'secret'\nacknowledge_only = true";
    let folder = Folder::with_secret();
    let with = |value| {
        check(
            &folder,
            format!("{source}\npoll = {{ merchant_code = 'MX1', reconcile = {value} }}"),
        )
    };
    with("true").ends(2, "no list");
    with("'daily'").ends(2, "bool");
}
