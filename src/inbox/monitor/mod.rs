//! Watches the concerns, for the gauge and for alerts.
//!
//! Every replica looks for itself, and compares what it finds with what is stored: the
//! [`sightings`], and what each channel has been told. Only where they differ does it take a lock,
//! compare again, and store the difference together with its alerts. So replicas and restarts
//! neither repeat an alert nor lose one.

#[cfg(feature = "forward")]
mod alerts;
#[cfg(feature = "forward")]
mod channel;
#[cfg(feature = "forward")]
mod outbox;
mod sightings;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

#[cfg(feature = "forward")]
pub use self::channel::AlertChannel;

use self::sightings::Sightings;
use super::admin::Findings;
use super::store::{PATIENCE, Purpose, Tx, within};
use super::{Concern, Error, Inbox};
use crate::util::Throttle;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Looking takes at most this part of the time, however much is amiss.
const LOOKING_SHARE: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(15);

/// Watches an inbox's [concerns](Inbox::concerns), sets the gauge `webhook_concerns`, and sends
/// alerts.
///
/// Run one in each replica. Between them, they send one alert when a concern begins, a reminder if
/// it lasts, and one when it ends.
///
/// ```no_run
/// use tower_webhook::inbox::{AlertChannel, Inbox};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let inbox = Inbox::connect("sqlite://webhooks.db").await?;
/// let slack = AlertChannel::slack(&std::env::var("SLACK_WEBHOOK_URL")?)?;
/// inbox.monitor().alert(slack).run_until(tokio::signal::ctrl_c()).await;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Monitor {
    inbox: Inbox,
    longest_wait: Duration,
    #[cfg(feature = "forward")]
    remind_every: Duration,
    #[cfg(feature = "forward")]
    channels: Vec<AlertChannel>,
}

/// What one look changes.
struct Update {
    sightings: Sightings,
    #[cfg(feature = "forward")]
    alerts: Vec<alerts::Alerts>,
}

impl Inbox {
    /// Returns a monitor, which has no channel for alerts yet.
    pub fn monitor(&self) -> Monitor {
        Monitor {
            inbox: self.clone(),
            longest_wait: Duration::MAX,
            #[cfg(feature = "forward")]
            remind_every: Duration::from_hours(4),
            #[cfg(feature = "forward")]
            channels: Vec::new(),
        }
    }
}

impl Monitor {
    /// Sends alerts to this channel too, in place of an earlier one with the same URL.
    #[cfg(feature = "forward")]
    pub fn alert(mut self, channel: AlertChannel) -> Self {
        self.channels.retain(|other| other.id() != channel.id());
        self.channels.push(channel);
        self
    }

    /// Sets how long after an alert a concern that lasts gets another. The default is four hours,
    /// and the least is a second.
    #[cfg(feature = "forward")]
    pub fn remind_every(self, period: Duration) -> Self {
        Self {
            remind_every: period.max(LOOK_EVERY),
            ..self
        }
    }

    /// Limits how long an alert waits to see whether a concern lasts, or has really ended. By
    /// default each kind has its own wait. A short limit suits a test, and in production gives
    /// alerts for what would have passed.
    pub fn longest_wait(self, limit: Duration) -> Self {
        Self {
            longest_wait: limit,
            ..self
        }
    }

    /// Watches until `shutdown` completes, and then finishes any alert that is being sent. It
    /// outlasts the database's failures, and logs them.
    pub async fn run_until(self, shutdown: impl Future) {
        let (stop, _running) = (CancellationToken::new(), Running::start());
        let watch = async {
            tokio::select! {
                _ = shutdown => {}
                () = Box::pin(self.watch()) => {}
            }
            stop.cancel();
        };
        #[cfg(feature = "forward")]
        let watch = futures_util::future::join(
            watch,
            futures_util::future::join_all(
                self.channels
                    .iter()
                    .map(|channel| outbox::deliver(&self.inbox, channel, &stop)),
            ),
        );
        watch.await;
    }

    async fn watch(&self) {
        let warning = Throttle::new(Duration::from_mins(1));
        loop {
            let started = Instant::now();
            if let Err(error) = within(PATIENCE * 3, self.look()).await
                && warning.admit()
            {
                tracing::warn!(%error, "could not look for concerns; trying again");
            }
            sleep((started.elapsed() * LOOKING_SHARE).clamp(LOOK_EVERY, LONGEST_REST)).await;
        }
    }

    async fn look(&self) -> Result<(), Error> {
        let (db, findings) = (self.inbox.db(), self.inbox.inspect(None).await?);
        set_gauges(&findings.concerns);
        let mut tx = db.begin(Purpose::Read).await?;
        let is_news = !self.compare(&mut tx, &findings).await?.is_empty();
        tx.commit().await?;
        if is_news {
            let mut tx = db.begin(Purpose::Write).await?;
            tx.lock(self.inbox.0.id.lock_number(b"concerns")).await?;
            self.compare(&mut tx, &findings)
                .await?
                .store(&mut tx)
                .await?;
            tx.commit().await?;
        }
        Ok(())
    }

    async fn compare(&self, tx: &mut Tx, findings: &Findings) -> Result<Update, Error> {
        let sightings = Sightings::after(
            tx.all(super::admin::sightings()).await?,
            findings,
            self.longest_wait,
        );
        #[cfg(feature = "forward")]
        let mut alerts = Vec::new();
        #[cfg(feature = "forward")]
        for channel in &self.channels {
            alerts.push(
                alerts::Alerts::due(tx, channel.id(), findings, &sightings, self.remind_every)
                    .await?,
            );
        }
        Ok(Update {
            sightings,
            #[cfg(feature = "forward")]
            alerts,
        })
    }
}

/// Resets the gauge when the process's last monitor stops, since it would otherwise stick.
struct Running;

static MONITORS: AtomicUsize = AtomicUsize::new(0);

impl Running {
    fn start() -> Self {
        MONITORS.fetch_add(1, Ordering::Relaxed);
        Self
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if MONITORS.fetch_sub(1, Ordering::Relaxed) == 1 {
            set_gauges(&[]);
        }
    }
}

impl Update {
    fn is_empty(&self) -> bool {
        #[cfg(feature = "forward")]
        if self.alerts.iter().any(|alerts| !alerts.is_empty()) {
            return false;
        }
        self.sightings.is_unchanged()
    }

    async fn store(self, tx: &mut Tx) -> Result<(), Error> {
        #[cfg(feature = "forward")]
        for alerts in self.alerts {
            alerts.store(tx).await?;
        }
        self.sightings.store(tx).await
    }
}

/// Every kind is set each time, so that none sticks.
#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
fn set_gauges(concerns: &[Concern]) {
    #[cfg(feature = "metrics")]
    for &kind in super::ConcernKind::ALL {
        let unmuted = concerns
            .iter()
            .filter(|concern| concern.kind() == kind && concern.mute().is_none());
        metrics::gauge!("webhook_concerns", "kind" => kind.as_str()).set(unmuted.count() as f64);
    }
}
