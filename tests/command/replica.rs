//! A running `serve` on either database, and a destination that answers as a test tells it to.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::net::SocketAddr;
use std::ops::Range;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use axum::response::IntoResponse;
use http::StatusCode;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::database::Db;
use crate::harness::{Folder, Ran, finish};
use crate::serve::{KEY, configure};
use crate::support::{HEADER, SECRET, hex, hmac};

const DEADLINE: Duration = Duration::from_secs(60);
const OPEN_FILES: usize = 1024;
pub(crate) const ADMIN: &str = "[admin]\nlisten = '127.0.0.1:0'\n";

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < DEADLINE, "never happened: {what}");
        sleep(Duration::from_millis(20)).await;
    }
}

/// The first block in this language on a page of the manual.
pub(crate) fn sample<'a>(page: &'a str, language: &str) -> &'a str {
    page.split_once(&format!("```{language}\n"))
        .unwrap()
        .1
        .split_once("```")
        .unwrap()
        .0
}

/// A port that is free now. It lies below those that the system hands out, so it stays free while
/// its server restarts.
pub(crate) fn free_port() -> u16 {
    let is_free = |port: &u16| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(20_000..32_000))
        .find(is_free)
        .unwrap()
}

/// A source for each account, on `/ACCOUNT`.
pub(crate) fn sources(accounts: &[&str]) -> String {
    accounts
        .iter()
        .map(|name| crate::serve::source("/m1").replace("m1", name))
        .collect()
}

pub(crate) struct Replica {
    pub(crate) folder: Folder,
    database: String,
    child: Child,
    pub(crate) provider: Provider,
}

/// Sends numbered events, each on a new connection and with a subject of its own.
#[derive(Clone)]
pub(crate) struct Provider {
    pub(crate) url: String,
    pub(crate) client: reqwest::Client,
}

impl Replica {
    /// Starts it under the usual limit on open files.
    pub(crate) async fn start(db: &Db, tables: &[&str]) -> Self {
        Self::start_in(Folder::with_secret(), db, tables).await
    }

    pub(crate) async fn start_in(folder: Folder, db: &Db, tables: &[&str]) -> Self {
        configure(&folder, &["inbox_env = 'INBOX'", &tables.join("\n")]);
        Self::start_as(folder, db, "serve --config serve.toml").await
    }

    /// Starts it with these arguments, on a file that is already written.
    pub(crate) async fn start_as(folder: Folder, db: &Db, arguments: &str) -> Self {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("ulimit -n {OPEN_FILES} && exec \"$0\" {arguments}"),
        ]);
        command
            .arg(folder.command("").get_program())
            .current_dir(folder.path(""));
        command
            .env("INBOX", &db.url)
            .env("LEDGER_SECRET", KEY)
            .env_remove("RUST_LOG");
        command
            .env("TMPDIR", folder.path(""))
            .env_remove("RUNTIME_DIRECTORY");
        let [out, log] = ["out", "log"].map(|name| File::create(folder.path(name)).unwrap());
        let child = command.stdout(out).stderr(log).spawn().unwrap();
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .pool_max_idle_per_host(0);
        let provider = Provider {
            url: String::new(),
            client: client.timeout(DEADLINE).build().unwrap(),
        };
        let mut replica = Self {
            folder,
            database: db.url.clone(),
            child,
            provider,
        };
        replica.provider.url = replica.address("listening on ").await;
        replica
    }

    pub(crate) async fn address(&self, announcement: &str) -> String {
        let find = || {
            let log = self.log();
            log.split_inclusive('\n')
                .find_map(|line| Some(line.strip_prefix(announcement)?.strip_suffix('\n')?.into()))
        };
        eventually(announcement, async || find().is_some()).await;
        find().unwrap()
    }

    /// The URL of a path on the admin port.
    pub(crate) async fn admin(&self, path: &str) -> String {
        self.address("admin listening on ").await + path
    }

    pub(crate) async fn metrics(&self) -> String {
        let response = self
            .provider
            .client
            .get(self.admin("/metrics").await)
            .send()
            .await
            .unwrap();
        response.error_for_status().unwrap().text().await.unwrap()
    }

    /// Waits for the metrics to have this line.
    pub(crate) async fn exposes(&self, line: &str) {
        eventually(line, async || {
            self.metrics().await.lines().any(|exposed| exposed == line)
        })
        .await;
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.folder.path("log")).unwrap()
    }

    pub(crate) async fn reload(&self, tables: &[&str]) {
        self.reload_until(" reloaded", tables).await;
    }

    /// Reloads, and waits for the log to have these words once more.
    pub(crate) async fn reload_until(&self, words: &str, tables: &[&str]) {
        let reloads = || self.log().matches(words).count();
        let before = reloads();
        configure(&self.folder, &["inbox_env = 'INBOX'", &tables.join("\n")]);
        kill_process(Pid::from_child(&self.child), Signal::HUP).unwrap();
        eventually("the reload", async || reloads() > before).await;
    }

    pub(crate) async fn stop(mut self) {
        self.terminate();
        self.exits().await;
    }

    pub(crate) fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
    }

    pub(crate) async fn exits(&mut self) {
        eventually("the exit", async || {
            self.child.try_wait().unwrap().is_some()
        })
        .await;
        assert!(self.child.wait().unwrap().success());
    }

    pub(crate) fn inbox(&self, words: &str) -> Ran {
        self.run(&format!("inbox {words}"))
    }

    pub(crate) fn run(&self, words: &str) -> Ran {
        finish(
            self.folder
                .command(words)
                .env("DATABASE_URL", &self.database),
            "",
        )
    }

    /// Waits until `inbox list` finds this many events.
    pub(crate) async fn lists(&self, filter: &str, count: usize) -> Vec<Value> {
        let list = || {
            self.inbox(&format!("list --json --limit 100000 {filter}"))
                .ends(0, "")
                .json()
        };
        eventually(&format!("{count} events with {filter}"), async || {
            list().len() == count
        })
        .await;
        list()
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            self.log()
                .lines()
                .take(40)
                .for_each(|line| eprintln!("{line}"));
        }
    }
}

impl Provider {
    pub(crate) async fn status(&self, account: &str, number: usize) -> StatusCode {
        self.signed(SECRET, account, number)
            .send()
            .await
            .unwrap()
            .status()
    }

    pub(crate) fn signed(
        &self,
        secret: &str,
        account: &str,
        number: usize,
    ) -> reqwest::RequestBuilder {
        let body = format!(
            r#"{{"event_type":"transaction","transaction_id":"t{number}","number":{number}}}"#
        );
        let request = self.client.post(format!("{}/{account}", self.url));
        request
            .header(HEADER, hex(hmac("sha256", secret, &body)))
            .body(body)
    }

    pub(crate) async fn deliver(&self, account: &str, numbers: Range<usize>) {
        for number in numbers {
            assert_eq!(self.status(account, number).await, 200, "event {number}");
        }
    }

    pub(crate) async fn get(&self, url: &str) -> StatusCode {
        self.client.get(url).send().await.unwrap().status()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Answer {
    Success,
    Failure,
    ComeBackInAnHour,
    /// Until the answer is changed.
    Hang,
}

pub(crate) struct Sink {
    url: String,
    answer: watch::Sender<Answer>,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
pub(crate) struct Seen {
    /// Each request's event, in order.
    pub(crate) numbers: Vec<usize>,
    pub(crate) connections: HashSet<SocketAddr>,
    pub(crate) under_way: usize,
    pub(crate) most_at_once: usize,
}

impl Sink {
    pub(crate) async fn start(answer: Answer) -> Self {
        let ((answer, answers), seen) = (watch::channel(answer), Arc::<Mutex<Seen>>::default());
        let shared = seen.clone();
        let app = Router::new().fallback(
            async move |ConnectInfo(peer): ConnectInfo<SocketAddr>, body: String| {
                {
                    let mut seen = shared.lock().unwrap();
                    seen.numbers.push(
                        serde_json::from_str::<Value>(&body).unwrap()["number"]
                            .as_u64()
                            .unwrap() as usize,
                    );
                    seen.connections.insert(peer);
                    seen.under_way += 1;
                    seen.most_at_once = seen.most_at_once.max(seen.under_way);
                }
                let answer = answers
                    .clone()
                    .wait_for(|answer| *answer != Answer::Hang)
                    .await
                    .map(|answer| *answer);
                shared.lock().unwrap().under_way -= 1;
                match answer {
                    Ok(Answer::Success) => StatusCode::OK.into_response(),
                    Ok(Answer::ComeBackInAnHour) => {
                        (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "3600")]).into_response()
                    }
                    _ => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
                }
            },
        );
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(
            axum::serve(
                listener,
                app.into_make_service_with_connect_info::<SocketAddr>(),
            )
            .into_future(),
        );
        Self { url, answer, seen }
    }

    pub(crate) fn table(&self, name: &str, accounts: &[&str]) -> String {
        let (url, rest) = (&self.url, "key_env = 'LEDGER_SECRET'\nenvelope = false");
        format!(
            "[[destination]]\nname = '{name}'\nurl = '{url}'\naccounts = {accounts:?}\n{rest}\n"
        )
    }

    pub(crate) fn answer(&self, answer: Answer) {
        self.answer.send_replace(answer);
    }

    pub(crate) fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }

    /// Waits for these events, and checks that no other has come.
    pub(crate) async fn gets(&self, numbers: Range<usize>) {
        let (wanted, got) = (BTreeSet::from_iter(numbers.clone()), || {
            BTreeSet::from_iter(self.seen().numbers.clone())
        });
        eventually(&format!("the events {numbers:?}"), async || {
            got().is_superset(&wanted)
        })
        .await;
        assert_eq!(got(), wanted);
    }
}
