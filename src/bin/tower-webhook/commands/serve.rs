//! `serve`, which runs the [`Plan`] of a configuration file, and `reload`.

use std::path::PathBuf;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tower_webhook::inbox::Inbox;

use crate::config::inbox_url;
use crate::config::plan::Plan;
use crate::config::toml_file::Snapshot;
use crate::failure::{Blame, Failure, Result};
use crate::server::admin::AdminPort;
#[cfg(unix)]
use crate::server::control;
use crate::server::exposition::Exposition;
use crate::server::limits::{OpenFiles, ServerLimits};
use crate::server::readiness::Readiness;
use crate::server::reload::{self, Running};
use crate::server::routes::Routes;
use crate::server::workers::Workers;
use crate::server::{listener, log, signals};
use crate::{input, output};

/// Long enough for Kubernetes to take a pod out of its service.
const SHUTDOWN_DELAY: Duration = Duration::from_secs(5);

/// Receives, stores, polls and forwards, as one file says
///
/// SIGHUP reloads the sources, provider files, keys and destinations. SIGTERM finishes what has
/// begun.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tower-webhook serve --config webhooks.toml

with this in the file:
  [[source]]
  path = \"/hooks/paystack\"
  provider = \"paystack\"
  key_env = \"PAYSTACK_SECRET\"

  [[destination]]
  name = \"ledger\"
  url = \"http://127.0.0.1:8080/events\"
  key_env = \"LEDGER_SECRET\"")]
pub(crate) struct Serve {
    /// The configuration, in TOML
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Only check the file and its secrets, without binding or connecting
    #[arg(long)]
    check: bool,
    /// Goes on receiving for this long after SIGTERM, while /ready fails [default: 5s if /ready has
    /// been asked, or else 0s]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    shutdown_delay: Option<Duration>,
    /// Makes a Unix socket here, for `tower-webhook reload`
    #[cfg(unix)]
    #[arg(long, value_name = "FILE")]
    control_socket: Option<PathBuf>,
    #[command(flatten)]
    limits: ServerLimits,
}

impl Serve {
    pub(crate) async fn run(self) -> Result {
        let plan = Plan::read(&self.config, Snapshot::default())?;
        inbox_url::check_file(&plan.startup.inbox).blame(&plan.inbox_location)?;
        log::start_for_serve(plan.startup.log_format);
        if self.check {
            plan.doubts()
                .for_each(|doubt| output::note(format_args!("note: {}", output::escaped(doubt))));
            return plan
                .summary()
                .iter()
                .try_for_each(|line| output::line(output::escaped(line)));
        }
        let log_format = plan.startup.log_format;
        self.serve(plan)
            .await
            .map_err(|failure| log::last_words(log_format, failure))
    }

    async fn serve(&self, plan: Plan) -> Result {
        let startup = plan.startup.clone();
        let files = OpenFiles::of_this_process();
        let readiness = Readiness::new();
        let hangups = signals::Hangups::new().map_err(Failure::failed)?;
        #[cfg_attr(not(unix), expect(unused_variables))]
        let (requester, requests) = mpsc::channel(1);
        #[cfg(unix)]
        let _socket = match &self.control_socket {
            Some(path) => Some(control::ControlSocket::bind(path, requester).await?),
            None => None,
        };
        let listener = TcpListener::bind(&startup.listen)
            .await
            .blame(format_args!("listen {}", startup.listen))?;
        let (stop_deliveries, stop_admin) = (CancellationToken::new(), CancellationToken::new());
        let (mut admin, mut admin_server) = (None, None);
        if let Some(settings) = &plan.admin {
            let listener = TcpListener::bind(&settings.listen).await;
            let listener = listener.blame(format_args!("admin.listen {}", settings.listen))?;
            let port = admin.insert(AdminPort::new(
                settings,
                listener.local_addr().map_err(Failure::failed)?,
            )?);
            let app = port.router(readiness.clone(), Exposition::install()?);
            let limits = files.for_admin(self.limits);
            admin_server = Some(tokio::spawn(listener::serve(
                listener,
                app,
                limits,
                stop_admin.clone(),
            )));
        }

        let builder = Inbox::builder()
            .retention(startup.retention())
            .max_forwards(files.forwards);
        let inbox = builder.connect(&startup.inbox).await.blame("inbox")?;
        let mut workers = Workers::new(&inbox, files);
        workers.replace(&plan).await?;
        inbox.declare(plan.scopes()).await;
        let routes = Routes::new(&inbox, &plan, readiness.clone());
        let interrupted = signals::interrupted().map_err(Failure::failed)?;
        admin
            .as_mut()
            .map(|admin| admin.replace(&inbox, &plan))
            .transpose()?;

        log::announce(
            startup.log_format,
            "listening",
            listener.local_addr().map_err(Failure::failed)?,
        );
        admin
            .iter()
            .for_each(|admin| log::announce(startup.log_format, "admin listening", admin.address));
        let limits = files.for_deliveries(self.limits);
        let deliveries = tokio::spawn(listener::serve(
            listener,
            routes.router(),
            limits,
            stop_deliveries.clone(),
        ));
        reload::warn_of_doubts(&inbox, &plan).await;

        let (config, files) = (self.config.clone(), plan.files.clone());
        let mut running = Running {
            config,
            inbox,
            startup,
            files,
            workers,
            routes,
            admin,
        };
        // A reload that is waiting for the database must not hold up the end.
        tokio::select! {
            () = interrupted => {}
            () = running.reload_for_ever(hangups, requests) => {}
        }
        self.leave_the_load_balancer(&readiness).await;
        tracing::info!("stopping, once what has begun is finished");
        stop_deliveries.cancel();
        let (_, result) = tokio::join!(deliveries, running.workers.finish());
        // It stops last, since a process that fails `/live` is killed.
        stop_admin.cancel();
        if let Some(server) = admin_server {
            let _ = server.await;
        }
        let _ = tokio::time::timeout(Duration::from_secs(3), running.inbox.close()).await;
        result
    }

    /// Fails `/ready`, and waits for that to be noticed, or for a second signal.
    async fn leave_the_load_balancer(&self, readiness: &Readiness) {
        let again = signals::interrupted();
        readiness.stop();
        let delay = self.shutdown_delay.unwrap_or(if readiness.is_probed() {
            SHUTDOWN_DELAY
        } else {
            Duration::ZERO
        });
        if let Some(again) = again.ok().filter(|_| !delay.is_zero()) {
            tracing::info!(?delay, "no longer ready, and still receiving");
            let _ = tokio::time::timeout(delay, again).await;
        }
    }
}

/// Has a running `serve` read its files again, and waits for the result
///
/// It does what SIGHUP does. The exit status is 0 only if all that the files now say is in force.
#[cfg(unix)]
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook reload --control-socket /run/tower-webhook/control"
)]
pub(crate) struct Reload {
    /// The socket that `serve` was given
    #[arg(long, value_name = "FILE")]
    control_socket: PathBuf,
}

#[cfg(unix)]
impl Reload {
    pub(crate) async fn run(self) -> Result {
        control::ask_to_reload(&self.control_socket).await?;
        output::line("reloaded")
    }
}
