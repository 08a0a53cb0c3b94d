//! The manual's alert rules, evaluated by `promtool` on what `serve` exposes as things break and
//! are mended.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::Router;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower_webhook::providers::paystack;

use crate::database::Db;
use crate::harness::Folder;
use crate::replica::{ADMIN, Answer, Replica, Sink, eventually, sample, sources};
use crate::support::SECRET;

/// Each stage is stretched to this many minutes, which is longer than any rule's range and wait
/// together.
const MINUTES: usize = 120;

/// Each series' value, with `up` as Prometheus adds it.
type Scrape = BTreeMap<String, f64>;

/// Two scrapes, between which things went on in one way.
struct Stage {
    first: Scrape,
    last: Scrape,
    firing: &'static [&'static str],
}

async fn scrape(replica: &Replica) -> Scrape {
    let response = replica
        .provider
        .client
        .get(replica.admin("/metrics").await)
        .send()
        .await;
    let mut scrape = Scrape::from([(
        r#"up{job="webhooks"}"#.to_owned(),
        f64::from(response.is_ok()),
    )]);
    if let Ok(response) = response {
        let text = response.error_for_status().unwrap().text().await.unwrap();
        let samples = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '));
        scrape.extend(samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())));
    }
    scrape
}

async fn sum(replica: &Replica, start: &str) -> f64 {
    scrape(replica)
        .await
        .iter()
        .filter(|(series, _)| series.starts_with(start))
        .map(|(_, value)| value)
        .sum()
}

async fn stage(
    replica: &Replica,
    firing: &'static [&'static str],
    meanwhile: impl Future<Output = ()>,
) -> Stage {
    let first = scrape(replica).await;
    meanwhile.await;
    Stage {
        first,
        last: scrape(replica).await,
        firing,
    }
}

impl Stage {
    /// In promtool's notation. A counter rises evenly from one scrape to the other, and a gauge has
    /// its last value.
    fn values(&self, series: &str) -> String {
        let (Some(last), steps) = (self.last.get(series), MINUTES - 1) else {
            return format!("stale _x{}", MINUTES - 1);
        };
        let first = if series.contains("_total") {
            self.first.get(series).unwrap_or(&0.0)
        } else {
            last
        };
        format!("{first}+{}x{steps}", (last - first) / MINUTES as f64)
    }
}

fn run_promtool(rules: &str, stages: &[Stage]) {
    let series = BTreeSet::from_iter(stages.iter().flat_map(|stage| stage.last.keys()));
    let input = series.iter().map(|series| {
        let values = Vec::from_iter(stages.iter().map(|stage| stage.values(series)));
        json!({"series": series, "values": values.join(" ")})
    });
    let checks = stages.iter().enumerate().map(|(index, stage)| {
        let alerts = stage
            .firing
            .iter()
            .map(|name| json!({"labels": format!("{{alertname=\"{name}\"}}"), "value": 1}));
        json!({
            "expr": r#"group by (alertname) (ALERTS{alertstate="firing"})"#,
            "eval_time": format!("{}m", (index + 1) * MINUTES - 1),
            "exp_samples": Value::from_iter(alerts),
        })
    });
    let test = json!({"interval": "1m", "input_series": Value::from_iter(input), "promql_expr_test": Value::from_iter(checks)});
    let folder = Folder::new();
    folder.write("rules.yml", rules);
    folder.write(
        "test.yml",
        json!({"rule_files": ["rules.yml"], "tests": [test]}).to_string(),
    );
    let output = Command::new("promtool")
        .args(["test", "rules"])
        .arg(folder.path("test.yml"))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

/// A stand-in for Paystack's API, whose one payment stays pending. It takes alerts too.
async fn start_api(is_broken: Arc<AtomicBool>) -> String {
    let pending = json!({"id": 7, "reference": "order-7", "status": "pending", "amount": 5000, "currency": "NGN"});
    let answer =
        json!({"status": true, "message": "Verification successful", "data": pending}).to_string();
    let app = Router::new().fallback(async move || {
        if is_broken.load(SeqCst) {
            Err(StatusCode::BAD_REQUEST)
        } else {
            Ok(answer)
        }
    });
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs promtool; run scripts/test"]
async fn each_rule_of_the_manual_fires_and_clears_in_promtool() {
    let (db, ledger, is_api_broken) = (
        Db::sqlite(),
        Sink::start(Answer::Success).await,
        Arc::<AtomicBool>::default(),
    );
    let api = start_api(is_api_broken.clone()).await;
    let poll = format!("poll = {{ key_file = 'secret', url = '{api}' }}\n");
    let tables = [
        ADMIN,
        "[polling]\nquiet_for = '100ms'\nlongest_pause = '100ms'",
        &format!("[[alert]]\nurl = '{api}'\nkey_env = 'LEDGER_SECRET'"),
        &sources(&["m1"]),
        &(sources(&["m2"]).replace("transfaar", "paystack") + &poll),
        &(ledger.table("ledger", &["m1"]) + "permanent_statuses = [500]"),
    ];
    let mut replica = Replica::start(&db, &tables).await;
    let watch = paystack::api::Client::production(SECRET)
        .unwrap()
        .account("m2")
        .watch("order-7");
    db.inbox().await.watch(watch).await.unwrap();
    let has_polled = async |replica: &Replica| {
        let before = sum(replica, "webhook_polls_total").await;
        eventually("two polls", async || {
            sum(replica, "webhook_polls_total").await >= before + 2.0
        })
        .await;
    };
    let all_is_well = async |replica: &Replica, number: usize| {
        replica.provider.deliver("m1", number..number + 1).await;
        has_polled(replica).await;
        replica
            .exposes(r#"webhook_concerns{kind="dead_jobs"} 0"#)
            .await;
        eventually("the end of the concerns", async || {
            sum(replica, "webhook_concerns").await == 0.0
        })
        .await;
    };
    let mut stages = vec![stage(&replica, &[], all_is_well(&replica, 0)).await];
    ledger.gets(0..1).await;

    ledger.answer(Answer::Failure);
    is_api_broken.store(true, SeqCst);
    replica
        .reload_until("could not reload", &["no such key = 1"])
        .await;
    has_polled(&replica).await;
    let faults = async {
        replica.provider.deliver("m1", 1..2).await;
        has_polled(&replica).await;
        replica
            .exposes(r#"webhook_concerns{kind="dead_jobs"} 1"#)
            .await;
        eventually("an alert", async || {
            sum(&replica, r#"webhook_alerts_total{result="failed""#).await > 0.0
        })
        .await;
    };
    let firing = &[
        "WebhookConcern",
        "WebhookAlertsFailing",
        "WebhookPollsFailing",
        "WebhookReloadFailed",
    ];
    stages.push(stage(&replica, firing, faults).await);
    ledger.answer(Answer::Success);
    is_api_broken.store(false, SeqCst);
    replica.reload(&tables).await;
    replica
        .inbox("retry --consumer ledger --state dead --yes")
        .ends(0, "");
    has_polled(&replica).await;
    stages.push(stage(&replica, &[], all_is_well(&replica, 2)).await);

    let away = db.file().with_extension("away");
    fs::rename(db.file(), &away).unwrap();
    let refused = async { assert_eq!(replica.provider.status("m1", 3).await, 503) };
    stages.push(
        stage(
            &replica,
            &["WebhookDatabaseDown", "WebhookDeliveriesFailing"],
            refused,
        )
        .await,
    );
    fs::rename(&away, db.file()).unwrap();
    stages.push(stage(&replica, &[], all_is_well(&replica, 3)).await);

    replica.terminate();
    replica.exits().await;
    stages.push(stage(&replica, &["WebhookReplicaDown"], async {}).await);
    let replica = Replica::start(&db, &tables).await;
    stages.push(stage(&replica, &[], all_is_well(&replica, 4)).await);

    let rules = sample(include_str!("../../docs/monitoring.md"), "yaml");
    let names = BTreeSet::from_iter(
        rules
            .lines()
            .filter_map(|line| line.trim().strip_prefix("- alert: ")),
    );
    assert_eq!(
        BTreeSet::from_iter(stages.iter().flat_map(|stage| stage.firing).copied()),
        names
    );
    run_promtool(rules, &stages);
}
