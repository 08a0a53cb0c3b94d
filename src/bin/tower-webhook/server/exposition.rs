//! The metrics, in Prometheus's text format.
//!
//! The `metrics` facade cannot remove a series, so the library only resets a gauge that it no
//! longer keeps up. Here such gauges are left out.

use std::collections::HashSet;
use std::time::Duration;

use metrics_exporter_prometheus::formatting::sanitize_label_value;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::time::{sleep, timeout};
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::Inbox;

use crate::config::plan::Plan;
use crate::failure::{Failure, Result};

const BUCKETS: [f64; 12] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0,
];
/// How long a scrape waits for the database.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Exposition(PrometheusHandle);

/// What has gauges under the settings that are in force.
pub(crate) struct Upkept {
    consumers: HashSet<String>,
    /// The labels of each account that is compared daily, as they are rendered.
    comparisons: HashSet<String>,
}

impl Exposition {
    /// Collects the library's metrics from now on.
    pub(crate) fn install() -> Result<Self> {
        let recorder = PrometheusBuilder::new()
            .set_buckets(&BUCKETS)
            .and_then(PrometheusBuilder::install_recorder);
        let handle = recorder.map_err(Failure::failed)?;
        let upkeep = handle.clone();
        // Samples would otherwise pile up until somebody asks for them.
        tokio::spawn(async move {
            loop {
                sleep(Duration::from_secs(5)).await;
                upkeep.run_upkeep();
            }
        });
        Ok(Self(handle))
    }

    pub(crate) async fn render(&self, inbox: &Inbox, upkept: &Upkept) -> String {
        let (ping, pauses) = tokio::join!(inbox.ping(), timeout(PATIENCE, inbox.pauses()));
        metrics::gauge!("webhook_database_up").set(u8::from(ping.is_ok()));
        let pauses = pauses.ok().and_then(|pauses| pauses.ok());
        metrics::gauge!("webhook_pauses")
            .set(pauses.map_or(f64::NAN, |pauses| pauses.len() as f64));
        self.0
            .render()
            .split_inclusive('\n')
            .filter(|line| upkept.has(line))
            .collect()
    }
}

impl Upkept {
    pub(super) fn by(plan: &Plan) -> Self {
        let reader = plan
            .destinations
            .iter()
            .any(|one| one.payments.is_some())
            .then(|| "@payments".to_owned());
        let compared = plan.sources.iter().filter(|source| source.is_reconciled);
        Self {
            consumers: plan
                .destinations
                .iter()
                .map(|one| one.name.clone())
                .chain(reader)
                .collect(),
            comparisons: compared.map(|source| labels(source.scope())).collect(),
        }
    }

    /// Whether this line of the exposition is still true.
    fn has(&self, line: &str) -> bool {
        if line.ends_with(" NaN\n") {
            return false;
        }
        let series = line
            .split_once('{')
            .and_then(|(name, rest)| Some((name, rest.rsplit_once('}')?.0)));
        let Some((name, labels)) = series else {
            return true;
        };
        match name.strip_prefix("webhook_").unwrap_or_default() {
            "queue_jobs" | "queue_age_seconds" | "consumer_circuit_open" => {
                let consumer = labels
                    .split_once("consumer=\"")
                    .and_then(|(_, rest)| rest.split('"').next());
                consumer.is_some_and(|name| self.consumers.contains(name))
            }
            "watches_overdue" | "watches_abandoned" | "poll_lag_seconds" => {
                !self.consumers.is_empty()
            }
            name if name.starts_with("comparison_") => self.comparisons.contains(labels),
            _ => true,
        }
    }
}

fn labels(scope: &Scope) -> String {
    let [provider, account] =
        [scope.provider(), scope.account().unwrap_or_default()].map(sanitize_label_value);
    format!(
        r#"provider="{provider}",environment="{}",account="{account}""#,
        scope.environment().as_str()
    )
}
