//! `listen` as a server, with clients and a reader who keep it waiting.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::harness::*;

const TRANSFAAR: &str = "--provider transfaar --key-file secret";
const UNSIGNED: &[u8] = b"POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 0\r\n\r\n";

fn connect(listener: &Listener, sent: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(listener.url.strip_prefix("http://").unwrap()).unwrap();
    // Shorter than the default timeouts, which would also close it.
    stream
        .set_read_timeout(Some(Duration::from_secs(20)))
        .unwrap();
    stream.write_all(sent).unwrap();
    stream
}

fn read_until_closed(mut stream: TcpStream) -> String {
    let mut answer = String::new();
    stream
        .read_to_string(&mut answer)
        .expect("the server closes the connection");
    answer
}

/// More than a pipe holds.
fn large_body(folder: &Folder) {
    folder.write("large", format!(r#"{{"pad":"{}"}}"#, "x".repeat(500_000)));
}

#[test]
fn with_its_output_unread_it_answers_503_and_still_stops() {
    let folder = Folder::with_secret();
    large_body(&folder);
    let mut listener = folder.listen(&format!("{TRANSFAAR} --json"));
    folder
        .run(&format!("send {TRANSFAAR} --body large {}", listener.url))
        .ends(1, "503");
    folder
        .run(&format!("send {TRANSFAAR} --body body {}", listener.url))
        .ends(1, "503");
    listener.signal("TERM");
    assert_eq!(listener.exit_code(), Some(0));
}

#[test]
fn with_an_inbox_unread_output_refuses_nothing() {
    let folder = Folder::with_secret();
    large_body(&folder);
    let mut listener = folder.listen(&format!("{TRANSFAAR} --json --inbox sqlite://inbox.db"));
    for body in ["large", "body"] {
        folder
            .run(&format!("send {TRANSFAAR} --body {body} {}", listener.url))
            .ends(0, "200");
    }
    listener.signal("TERM");
    assert_eq!(listener.exit_code(), Some(0));
}

#[test]
fn half_sent_and_idle_connections_are_closed() {
    let folder = Folder::with_secret();
    let listener = folder.listen(&format!(
        "{TRANSFAAR} --header-timeout 200ms --idle-timeout 1h"
    ));
    for sent in [&b""[..], b"POST / HT", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
        connect(&listener, sent)
            .read_to_end(&mut Vec::new())
            .expect("the server closes the connection");
    }
    let listener = folder.listen(&format!(
        "{TRANSFAAR} --header-timeout 1h --idle-timeout 200ms"
    ));
    assert!(read_until_closed(connect(&listener, UNSIGNED)).starts_with("HTTP/1.1 401"));
}

#[test]
fn the_idle_timeout_outlasts_a_load_balancers_minute() {
    let help = Folder::new().run("serve --help").out;
    let default = help
        .split_once("--idle-timeout")
        .unwrap()
        .1
        .split_once("[default: ")
        .unwrap()
        .1;
    assert!(default.split_once("s]").unwrap().0.parse::<u32>().unwrap() > 60);
}

/// Sends an HTTP/2 frame: its length, type, flags and stream, and then its payload.
fn send_frame(stream: &mut TcpStream, [kind, flags, id]: [u8; 3], payload: &[u8]) {
    stream
        .write_all(
            &[
                &[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, id],
                payload,
            ]
            .concat(),
        )
        .unwrap();
}

/// Reads frames until one of this type comes.
fn await_frame(stream: &mut TcpStream, kind: u8) {
    let mut head = [0xff; 9];
    while head[3] != kind {
        stream
            .read_exact(&mut head)
            .expect("the connection is open");
        stream
            .read_exact(&mut vec![
                0;
                usize::from(u16::from_be_bytes([head[1], head[2]]))
            ])
            .unwrap();
    }
}

#[test]
fn an_http2_ping_does_not_end_a_connection() {
    const HEADERS: u8 = 1;
    const SETTINGS: u8 = 4;
    const PING: u8 = 6;
    // From HPACK's static table: POST, http and /.
    let request = |stream: &mut TcpStream, id| {
        send_frame(stream, [HEADERS, 0b101, id], &[0x83, 0x86, 0x84]);
        await_frame(stream, HEADERS);
    };
    let folder = Folder::with_secret();
    let listener = folder.listen(&format!(
        "{TRANSFAAR} --header-timeout 2s --idle-timeout 1h"
    ));
    let mut stream = connect(&listener, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    send_frame(&mut stream, [SETTINGS, 0, 0], &[]);
    request(&mut stream, 1);
    send_frame(&mut stream, [PING, 0, 0], &[0; 8]);
    await_frame(&mut stream, PING);
    // A connection that came after the ping has been closed for its header timeout.
    assert_eq!(read_until_closed(connect(&listener, b"")), "");
    request(&mut stream, 3);
}

#[test]
fn at_the_limit_a_connection_that_waits_gives_way_and_that_is_logged() {
    let folder = Folder::with_secret();
    let mut listener = folder.listen(&format!("{TRANSFAAR} --max-connections 4"));
    let half_sent = [
        &b""[..],
        b"POST",
        b"POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n1",
    ];
    let mut waiting: Vec<_> = half_sent
        .iter()
        .cycle()
        .take(9)
        .map(|sent| connect(&listener, sent))
        .collect();
    folder
        .run(&format!("send {TRANSFAAR} --body body {}", listener.url))
        .ends(0, "200");
    assert!(listener.log_line().contains("all 4 connections are in use"));
    assert_eq!(read_until_closed(waiting.remove(0)), "");
}

#[test]
fn a_flood_of_refusals_is_counted_and_not_all_shown() {
    let folder = Folder::with_secret();
    let mut listener = folder.listen(TRANSFAAR);
    let last = b"POST / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n";
    let answers = read_until_closed(connect(
        &listener,
        &[&UNSIGNED.repeat(999)[..], last].concat(),
    ));
    assert_eq!(answers.matches("HTTP/1.1 401").count(), 1000);
    listener.signal("TERM");

    let mut shown = String::new();
    listener
        .out
        .take()
        .unwrap()
        .read_to_string(&mut shown)
        .unwrap();
    let left_out = shown.lines().filter_map(|line| {
        line.strip_suffix(" more refusals left out")?
            .rsplit(' ')
            .next()
    });
    let left_out: usize = left_out.map(|count| count.parse::<usize>().unwrap()).sum();
    assert!(
        left_out > 0 && left_out + shown.matches("rejected").count() == 1000,
        "{shown}"
    );
}
