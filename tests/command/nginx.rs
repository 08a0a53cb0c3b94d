//! A rolling restart behind nginx, with the manual's settings.

use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rustix::process::{Pid, Signal, kill_process};
use tokio::task::JoinSet;

use crate::database::Db;
use crate::harness::Folder;
use crate::replica::{
    ADMIN, Answer, Provider, Replica, Sink, eventually, free_port, sample, sources,
};

const SENDERS: usize = 16;
/// How many deliveries each step of the restart lasts for.
const STEP: usize = 100;

struct Nginx {
    child: Child,
    folder: Folder,
    port: u16,
}

impl Nginx {
    /// Only ports and paths differ from the manual's.
    async fn start(replicas: [u16; 2]) -> Self {
        let (folder, port) = (Folder::new(), free_port());
        let mut openssl = Command::new("openssl");
        openssl.args(
            "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=hooks"
                .split(' '),
        );
        openssl
            .args(["-keyout", "privkey.pem", "-out", "fullchain.pem"])
            .current_dir(folder.path(""));
        assert!(openssl.output().unwrap().status.success());
        let site = sample(include_str!("../../docs/deploying.md"), "nginx")
            .replace(":3000 ", &format!(":{} ", replicas[0]))
            .replace(":3010 ", &format!(":{} ", replicas[1]))
            .replace("listen 443", &format!("listen 127.0.0.1:{port}"))
            .replace("/etc/letsencrypt/live/hooks.example.com/", "")
            .replace("/var/log/nginx/", "");
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"));
        let main = "daemon off; pid nginx.pid; error_log stderr; events {}";
        folder.write(
            "nginx.conf",
            format!(
                "{main}\nhttp {{ access_log off; {}\n{site} }}",
                paths.concat()
            ),
        );

        let program = ["/usr/sbin/nginx"]
            .into_iter()
            .find(|path| std::fs::exists(path).unwrap())
            .unwrap_or("nginx");
        let child = Command::new(program)
            .arg("-p")
            .arg(folder.path(""))
            .args(["-c", "nginx.conf"])
            .spawn()
            .unwrap();
        let nginx = Self {
            child,
            folder,
            port,
        };
        eventually("nginx", async || nginx.folder.path("nginx.pid").exists()).await;
        nginx
    }

    fn provider(&self) -> Provider {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .tls_danger_accept_invalid_certs(true);
        Provider {
            url: format!("https://127.0.0.1:{}/hooks", self.port),
            client: client.build().unwrap(),
        }
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        // A kill would leave its worker behind.
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nginx and PostgreSQL; run scripts/test"]
async fn a_rolling_restart_behind_nginx_refuses_and_loses_nothing() {
    let (db, ledger, ports) = (
        Db::postgres().await,
        Sink::start(Answer::Success).await,
        [free_port(), free_port()],
    );
    let tables = [
        ADMIN,
        &sources(&["m1"]).replace("/m1", "/hooks/m1"),
        &ledger.table("ledger", &["m1"]),
    ]
    .concat();
    let start = async |port: u16| {
        let (folder, root) = (
            Folder::with_secret(),
            "inbox_env = 'INBOX'\ntrusted_proxies = ['127.0.0.1']",
        );
        folder.write(
            "serve.toml",
            format!("listen = '127.0.0.1:{port}'\n{root}\n{tables}"),
        );
        let replica = Replica::start_as(folder, &db, "serve --config serve.toml").await;
        assert_eq!(
            replica.provider.get(&replica.admin("/health").await).await,
            200
        );
        replica
    };
    let (mut replicas, nginx) = (
        [start(ports[0]).await, start(ports[1]).await],
        Nginx::start(ports).await,
    );

    let (next, is_over, mut senders) = (
        Arc::new(AtomicUsize::new(0)),
        Arc::new(AtomicBool::new(false)),
        JoinSet::new(),
    );
    for _ in 0..SENDERS {
        let (provider, next, is_over) = (nginx.provider(), next.clone(), is_over.clone());
        senders.spawn(async move {
            let mut refusals = Vec::new();
            while !is_over.load(SeqCst) {
                let status = provider.status("m1", next.fetch_add(1, SeqCst)).await;
                refusals.extend(Some(status).filter(|status| *status != 200));
            }
            refusals
        });
    }
    let step = async || {
        let before = next.load(SeqCst);
        eventually("more deliveries", async || {
            next.load(SeqCst) > before + STEP
        })
        .await;
    };
    for turn in [0, 1] {
        step().await;
        replicas[turn].terminate();
        replicas[turn].exits().await;
        step().await;
        replicas[turn] = start(ports[turn]).await;
    }
    step().await;
    is_over.store(true, SeqCst);

    let (refusals, sent) = (senders.join_all().await.concat(), next.load(SeqCst));
    assert!(
        refusals.is_empty(),
        "{} of {sent} were refused, the first with {}",
        refusals.len(),
        refusals[0]
    );
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_events").await,
        sent as i64
    );
    ledger.gets(0..sent).await;
    assert_eq!(ledger.seen().numbers.len(), sent, "each is forwarded once");
    for replica in &replicas {
        assert!(
            replica.metrics().await.contains(r#"outcome="accepted""#),
            "each replica is in use again"
        );
    }
}
