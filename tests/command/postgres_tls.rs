//! What a PostgreSQL URL verifies, on a server with TLS that the test starts. Each case is also
//! given to `psql`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use crate::harness::*;

use Verdict::{Connects, Refused, Stricter};

/// Makes an authority `ca` with certificates and revocation lists, and an unrelated authority
/// `other`.
const CERTIFICATES: &str = r#"
set -e
cat > config <<END
[ca]
default_ca = own
[own]
database = index
serial = serial
crlnumber = crlnumber
new_certs_dir = .
unique_subject = no
default_md = sha256
policy = names
[names]
commonName = supplied
[authority]
basicConstraints = critical,CA:TRUE
subjectAltName = DNS:db.example
[leaf]
subjectAltName = DNS:db.example
END
touch index; echo 01 > serial; echo 01 > crlnumber
ca() { openssl ca -batch -config config "$@"; }
issue() { ca -notext -in $1.csr -out $2.crt -extensions $3 -startdate 20200101000000Z -enddate ${4}0101000000Z "${@:5}"; }
for name in ca other middle server postgres; do
    openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $name.key -subj /CN=$name -out $name.csr
done
by_ca="-cert ca.crt -keyfile ca.key"
issue ca ca authority 2090 -selfsign -keyfile ca.key
issue ca expired authority 2021 -selfsign -keyfile ca.key
issue other other authority 2090 -selfsign -keyfile other.key
issue server server leaf 2090 $by_ca
issue postgres postgres leaf 2090 $by_ca
issue middle middle authority 2090 $by_ca
issue server lower leaf 2090 -cert middle.crt -keyfile middle.key
issue server old leaf 2021 $by_ca
cat other.crt middle.crt ca.crt > bundle.crt
ca $by_ca -gencrl -crldays 9 -out clean.crl
ca $by_ca -gencrl -crl_lastupdate 20200101000000Z -crl_nextupdate 20210101000000Z -out stale.crl
ca $by_ca -revoke server.crt
ca $by_ca -gencrl -crldays 9 -out revoked.crl
for list in clean revoked; do mkdir $list; cp $list.crl $list; openssl rehash $list; done
for home in trusting distrusting revoking client; do mkdir -p $home/.postgresql; done
cp ca.crt trusting/.postgresql/root.crt
cp other.crt distrusting/.postgresql/root.crt
cp ca.crt revoking/.postgresql/root.crt
cp revoked.crl revoking/.postgresql/root.crl
cp postgres.crt client/.postgresql/postgresql.crt
cp postgres.key client/.postgresql/postgresql.key
"#;

/// Starts a server, and restarts it for each line of input with the files of the current folder.
const SERVER: &str = r#"
set -e
source "$0"
start_postgres
dirname "$(readlink -f "$postgres_bin/initdb")"
echo "$TOWER_WEBHOOK_POSTGRES_URL"
while read -r; do
    cp *.crt *.key *.conf "$postgres_dir/data"
    [ "$(id -u)" != 0 ] || chown -R "$postgres_owner" "$postgres_dir"
    postgres_ctl restart
    echo
done
"#;

const TLS: &str = "ssl = on\nssl_ca_file = 'ca.crt'\n";
const BY_PASSWORD: &str = "hostssl all all 127.0.0.1/32 md5";

#[derive(Clone, Copy, Debug)]
enum Verdict {
    Connects,
    /// Both refuse, and the command's message has these words.
    Refused(&'static str),
    /// The command refuses with these words, whatever `psql` does.
    Stricter(&'static str),
}

struct Server {
    folder: Folder,
    script: Child,
    psql: String,
    url: String,
    password: String,
    failures: Vec<String>,
}

impl Server {
    fn start() -> Self {
        let folder = Folder::new();
        let bash = |script| {
            let mut command = Command::new("bash");
            command.args([
                "-c",
                script,
                concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/postgres.sh"),
            ]);
            command
                .current_dir(folder.path(""))
                .env_remove("TOWER_WEBHOOK_POSTGRES_URL");
            command
        };
        let made = bash(CERTIFICATES).output().unwrap();
        assert!(
            made.status.success(),
            "{}",
            String::from_utf8_lossy(&made.stderr)
        );
        let mut script = bash(SERVER)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(script.stdout.as_mut().unwrap())
            .lines()
            .map(Result::unwrap);
        let (psql, url) = (lines.next().unwrap() + "/psql", lines.next().unwrap());
        let password = url.split([':', '@']).nth(2).unwrap().to_owned();
        // The address is always given as `hostaddr`, so the name is only checked and never looked
        // up.
        let url = url.replace("127.0.0.1", "db.example") + "?hostaddr=127.0.0.1";
        Self {
            folder,
            script,
            psql,
            url,
            password,
            failures: Vec::new(),
        }
    }

    fn configure(&mut self, settings: &str, access: &str) {
        self.folder.write("postgresql.auto.conf", settings);
        self.folder.write("pg_hba.conf", access);
        writeln!(self.script.stdin.as_mut().unwrap()).unwrap();
        let restarted = BufReader::new(self.script.stdout.as_mut().unwrap())
            .lines()
            .next();
        assert!(restarted.is_some(), "the server did not restart");
    }

    /// The words of a case are variables if they start with a capital, and otherwise the URL's
    /// parameters.
    fn expect(&mut self, cases: &[(&str, Verdict)]) {
        for &(case, verdict) in cases {
            let (variables, parameters): (Vec<_>, Vec<_>) = case
                .split_whitespace()
                .partition(|word| word.starts_with(char::is_uppercase));
            let url = parameters.iter().fold(self.url.clone(), |url, parameter| {
                format!("{url}&{parameter}")
            });
            let run = |command: &mut Command| {
                command
                    .env_clear()
                    .env("HOME", self.folder.path(""))
                    .current_dir(self.folder.path(""));
                command.envs(
                    variables
                        .iter()
                        .map(|variable| variable.split_once('=').unwrap()),
                );
                finish(
                    command
                        .stdin(Stdio::piped())
                        .stdout(Stdio::piped())
                        .stderr(Stdio::piped()),
                    "",
                )
            };
            let ours = run(self.folder.command("inbox migrate --inbox").arg(&url));
            let theirs =
                run(Command::new(&self.psql).args(["--no-password", "--command=SELECT", &url]));
            let is_right = match verdict {
                Connects => ours.code == 0 && theirs.code == 0,
                Refused(words) => ours.code != 0 && ours.err.contains(words) && theirs.code != 0,
                Stricter(words) => ours.code != 0 && ours.err.contains(words),
            };
            let shown = format!("{}{}", ours.out, ours.err);
            if !is_right || shown.contains(&self.password) || shown.contains("hunter2") {
                self.failures.push(format!(
                    "{case}: not {verdict:?}\n  ours: {ours:?}\n  psql: {theirs:?}"
                ));
            }
        }
    }

    fn finish(self) {
        assert!(self.failures.is_empty(), "{}", self.failures.join("\n"));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This closes the script's input, and so stops the server.
        let _ = self.script.wait();
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn the_server_is_verified_as_libpq_verifies_it() {
    let mut server = Server::start();
    server.configure(TLS, BY_PASSWORD);
    let unknown_issuer = Refused("does not lead to");
    server.expect(&[
        ("", Connects),
        ("sslmode=require", Connects),
        ("sslmode=require sslrootcert=ca.crt", Connects),
        (
            "sslmode=require sslrootcert=ca.crt host=other.example",
            Connects,
        ),
        (
            "sslmode=verify-ca sslrootcert=bundle.crt host=other.example",
            Connects,
        ),
        (
            "sslmode=verify-full sslrootcert=ca.crt application_name=shop options=-c%20jit%3Doff",
            Connects,
        ),
        (
            "sslmode=verify-full sslrootcert=ca.crt host=other.example",
            Refused("not valid for name"),
        ),
        ("sslmode=require sslrootcert=other.crt", unknown_issuer),
        ("sslmode=verify-ca sslrootcert=other.crt", unknown_issuer),
        (
            "sslmode=verify-full sslrootcert=other.crt SSL_CERT_FILE=ca.crt",
            unknown_issuer,
        ),
        ("sslrootcert=other.crt", unknown_issuer),
        ("ssl=true sslrootcert=other.crt", unknown_issuer),
        ("PGSSLMODE=require PGSSLROOTCERT=other.crt", unknown_issuer),
        (
            "PGSSLMODE=verify-full PGSSLROOTCERT=other.crt sslrootcert=ca.crt",
            Connects,
        ),
        ("sslmode=require HOME=distrusting", unknown_issuer),
        ("sslmode=verify-full HOME=trusting", Connects),
        (
            "sslmode=require sslrootcert=expired.crt",
            Refused("sslrootcert"),
        ),
        ("sslmode=require sslrootcert=config", Refused("sslrootcert")),
        (
            "sslmode=require sslrootcert=missing",
            Stricter("sslrootcert"),
        ),
        ("sslmode=verify-ca", Refused("sslrootcert")),
        ("sslmode=verify-full", Refused("certificate")),
        (
            "sslrootcert=system SSL_CERT_FILE=other.crt",
            Stricter("does not lead to"),
        ),
        (
            "sslrootcert=system SSL_CERT_FILE=ca.crt host=other.example",
            Stricter("not valid for name"),
        ),
        (
            "sslrootcert=system sslmode=require",
            Stricter("verify-full"),
        ),
        (
            "sslmode=require sslrootcert=ca.crt sslcrl=clean.crl",
            Connects,
        ),
        (
            "sslmode=require sslrootcert=ca.crt sslcrldir=clean",
            Connects,
        ),
        (
            "sslmode=require sslrootcert=ca.crt sslcrl=revoked.crl",
            Refused("revoked"),
        ),
        (
            "sslmode=require sslrootcert=ca.crt PGSSLCRLDIR=revoked",
            Refused("revoked"),
        ),
        (
            "sslmode=require sslrootcert=ca.crt sslcrl=stale.crl",
            Refused("expired"),
        ),
        (
            "sslmode=require sslrootcert=ca.crt sslcrldir=client",
            Refused("sslcrldir"),
        ),
        ("sslmode=require HOME=revoking", Refused("revoked")),
        ("sslmode=require sslcrl=revoked.crl", Stricter("sslcrl")),
        (
            "sslmode=require ssl_min_protocol_version=TLSv1.3 sslsni=0",
            Connects,
        ),
    ]);
    // psql knows `system` only from version 16, and never reads a certificate from a variable.
    let root = std::fs::read_to_string(server.folder.path("ca.crt")).unwrap();
    for (parameters, name, value) in [
        ("sslrootcert=system", "SSL_CERT_FILE", "ca.crt"),
        ("sslmode=verify-full", "PGSSLROOTCERT", root.as_str()),
    ] {
        let mut command = server
            .folder
            .command(&format!("inbox stats --inbox {}&{parameters}", server.url));
        finish(
            command
                .env_clear()
                .env("HOME", server.folder.path(""))
                .env(name, value),
            "",
        )
        .ends(0, "");
    }

    server.configure(
        "ssl = on\nssl_cert_file = 'other.crt'\nssl_key_file = 'other.key'",
        BY_PASSWORD,
    );
    server.expect(&[
        ("sslmode=verify-full sslrootcert=other.crt", Connects),
        (
            "sslmode=verify-full sslrootcert=other.crt host=other.example",
            Refused("not valid for name"),
        ),
        ("sslmode=require sslrootcert=ca.crt", Refused("certificate")),
    ]);
    server.configure("ssl = on\nssl_cert_file = 'lower.crt'", BY_PASSWORD);
    server.expect(&[
        ("sslmode=verify-full sslrootcert=bundle.crt", Connects),
        ("sslmode=verify-full sslrootcert=ca.crt", unknown_issuer),
        (
            "sslmode=verify-full sslrootcert=middle.crt",
            Refused("no self-signed root"),
        ),
    ]);
    server.configure("ssl = on\nssl_cert_file = 'old.crt'", BY_PASSWORD);
    server.expect(&[(
        "sslmode=require sslrootcert=ca.crt host=other.example",
        Refused("expired"),
    )]);
    server.finish();
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn every_other_demand_is_met_or_refused_by_name() {
    let mut server = Server::start();
    let older = format!("{TLS}ssl_max_protocol_version = 'TLSv1.2'");
    server.configure(&older, BY_PASSWORD);
    server.expect(&[
        (
            "channel_binding=prefer gssencmode=disable connect_timeout=9 target_session_attrs=any",
            Connects,
        ),
        (
            "ssl_min_protocol_version=TLSv1.2 ssl_max_protocol_version=TLSv1.2",
            Connects,
        ),
        ("ssl_min_protocol_version=TLSv1.3", Refused("TLS")),
        ("PGSSLMINPROTOCOLVERSION=TLSv1.3", Refused("TLS")),
        (
            "ssl_min_protocol_version=TLSv9",
            Refused("ssl_min_protocol_version"),
        ),
        ("channel_binding=require", Stricter("channel_binding")),
        ("PGCHANNELBINDING=require", Stricter("PGCHANNELBINDING")),
        ("PGCHANNELBINDING=require channel_binding=disable", Connects),
        ("channel_binding=requier", Refused("channel_binding")),
        ("gssencmode=require", Stricter("gssencmode")),
        ("PGGSSENCMODE=require", Stricter("PGGSSENCMODE")),
        ("require_auth=scram-sha-256", Stricter("require_auth")),
        ("PGREQUIREAUTH=scram-sha-256", Stricter("PGREQUIREAUTH")),
        ("requirepeer=postgres", Stricter("requirepeer")),
        ("sslcertmode=require", Stricter("sslcertmode")),
        ("sslnegotiation=direct", Stricter("sslnegotiation")),
        ("sslpassword=hunter2", Stricter("sslpassword")),
        ("service=shop", Refused("service")),
        ("PGSERVICE=shop", Refused("PGSERVICE")),
        ("PGSSLMODE=verify_full", Refused("PGSSLMODE")),
        ("sslmode=hunter2", Refused("sslmode")),
        ("sslmod=require", Refused("sslmod")),
        ("password=a hunter2=b", Refused("parameter 3")),
        ("target_session_attrs=read-write", Connects),
        ("target_session_attrs=primary", Connects),
        (
            "target_session_attrs=standby",
            Refused("target_session_attrs"),
        ),
        (
            "target_session_attrs=read-write PGOPTIONS=-cdefault_transaction_read_only=on",
            Refused("target_session"),
        ),
    ]);
    server.folder.write("passwords", "*:*:*:hunter2");
    std::fs::set_permissions(
        server.folder.path("passwords"),
        PermissionsExt::from_mode(0o600),
    )
    .unwrap();
    let url = server.url.replace(&format!(":{}", server.password), "");
    let mut command = server.folder.command(&format!("inbox stats --inbox {url}"));
    command
        .env_clear()
        .env("HOME", server.folder.path(""))
        .env("PGPASSFILE", "passwords")
        .env("RUST_LOG", "warn");
    let ran = finish(&mut command, "");
    if ran.code == 0 || ran.err.contains("hunter2") {
        server.failures.push(format!(
            "a line of the password file that lacks a field: {ran:?}"
        ));
    }

    server.configure(TLS, "hostssl all all 127.0.0.1/32 cert");
    server.expect(&[
        ("sslcert=postgres.crt sslkey=postgres.key", Connects),
        (
            "sslmode=verify-full sslrootcert=ca.crt PGSSLCERT=postgres.crt PGSSLKEY=postgres.key",
            Connects,
        ),
        ("HOME=client", Connects),
        ("HOME=client sslcertmode=disable", Refused("certificate")),
        (
            "sslmode=verify-full sslrootcert=ca.crt",
            Refused("certificate"),
        ),
    ]);

    server.configure("", "host all all 127.0.0.1/32 md5");
    server.expect(&[
        ("HOME=trusting", Connects),
        ("sslmode=disable sslrootcert=other.crt", Connects),
        ("sslmode=require sslrootcert=ca.crt", Refused("TLS")),
        ("requiressl=1", Refused("TLS")),
        ("PGREQUIRESSL=1", Refused("TLS")),
        ("ssl=true", Refused("TLS")),
    ]);
    server.finish();
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn every_later_connection_is_verified_too() {
    let mut server = Server::start();
    server.configure(TLS, BY_PASSWORD);
    server.folder.write("secret", crate::support::SECRET);
    let inbox = format!(
        "--inbox {}&sslmode=verify-ca&sslrootcert=ca.crt",
        server.url
    );
    let mut listener = server
        .folder
        .listen(&format!("--provider transfaar --key-file secret {inbox}"));
    // It prints each event, and must not wait for a reader.
    let mut events = listener.out.take().unwrap();
    std::thread::spawn(move || std::io::copy(&mut events, &mut std::io::sink()));
    let mut send_after = |settings: Option<&str>, id: &str| {
        settings
            .into_iter()
            .for_each(|settings| server.configure(settings, BY_PASSWORD));
        server.folder.write(
            "body",
            format!(r#"{{"id":"{id}","filler":"{}"}}"#, "a".repeat(900_000)),
        );
        server.folder.run(&format!(
            "send --provider transfaar --key-file secret --body body {}",
            listener.url
        ))
    };
    send_after(None, "first").ends(0, "200");
    send_after(
        Some("ssl = on\nssl_cert_file = 'other.crt'\nssl_key_file = 'other.key'"),
        "second",
    )
    .ends(1, "503");
    send_after(Some(TLS), "third").ends(0, "200");
    assert_eq!(
        server
            .folder
            .run(&format!("inbox list --json {inbox}"))
            .json()
            .len(),
        2
    );
}
