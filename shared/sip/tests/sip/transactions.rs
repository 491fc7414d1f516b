//! Real sockets, on a virtual clock where time matters.

use std::io::Read;
use std::net::{TcpListener, UdpSocket};
use std::time::Duration;

use tocsin_sip::{Batch, Config, Endpoint, Failure, Headers, Hop, Incoming, Part, Progress, Request, Response, Target};
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, sleep, timeout};

fn endpoint() -> (Endpoint, Receiver<Incoming>) {
    Endpoint::bind(Config::new("127.0.0.1:0".parse().unwrap())).unwrap()
}

fn hop(address: std::net::SocketAddr, transport: &str) -> Hop {
    Hop::direct(&format!("sip:{address};transport={transport}")).unwrap()
}

fn options() -> Request {
    Request::new("OPTIONS", "sip:b@example.org", "sip:a@example.org", "sip:b@example.org")
}

fn batch(hops: &[&Hop], content: &str) -> Batch {
    let target =
        |hop: &&Hop| Target { to: "sip:b@example.org".into(), uri: None, fill: String::new(), hop: (*hop).clone() };
    let parts = [Part::new("text/plain", content.to_owned())];
    Batch::new("sip:a@example.org", Headers::default(), &parts, 0, hops.iter().map(target).collect())
}

fn datagrams(socket: &UdpSocket) -> Vec<String> {
    socket.set_nonblocking(true).unwrap();
    let mut buffer = [0; 2000];
    std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|size| String::from_utf8_lossy(&buffer[..size]).into()))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn an_unanswered_request_goes_out_eleven_times_and_ends_at_timer_f() {
    let ((endpoint, _requests), peer, started) = (endpoint(), UdpSocket::bind("127.0.0.1:0").unwrap(), Instant::now());
    assert_eq!(endpoint.request(options(), &hop(peer.local_addr().unwrap(), "udp")).await, Err(Failure::Timeout));
    assert_eq!((started.elapsed().as_secs(), datagrams(&peer).len(), endpoint.table_sizes()), (32, 11, (0, 0, 0)));
}

#[tokio::test]
async fn a_server_transaction_is_forgotten_after_timer_j() {
    let ((client, _requests), (server, mut requests)) = (endpoint(), endpoint());
    let answering = async { requests.recv().await.unwrap().responder.respond(&Response::new(200)) };
    let to = hop(server.local_address(), "udp");
    assert_eq!(tokio::join!(client.request(options(), &to), answering).0.unwrap().status, 200);
    assert_eq!(server.table_sizes(), (0, 1, 0));
    tokio::time::pause();
    sleep(Duration::from_secs(34)).await;
    assert_eq!((client.table_sizes(), server.table_sizes()), ((0, 0, 0), (0, 0, 0)));
}

#[tokio::test]
async fn a_request_whose_time_is_up_when_tcp_connects_is_not_sent() {
    let ((endpoint, _requests), peer) = (endpoint(), TcpListener::bind("127.0.0.1:0").unwrap());
    let to = hop(peer.local_addr().unwrap(), "tcp");
    let mut flight = endpoint.fan_out(batch(&[&to], "stale"), Instant::now() + Duration::from_secs(9)).await;
    flight.transmit_until(Instant::now());
    assert!(matches!(flight.next().await, Some((0, Progress::Failed(Failure::Timeout)))));
    let (mut stream, _) = peer.accept().unwrap();
    stream.set_nonblocking(true).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[tokio::test]
async fn a_peer_that_does_not_read_holds_up_nobody_else() {
    let ((client, _requests), (server, mut requests)) = (endpoint(), endpoint());
    let stalled = TcpListener::bind("127.0.0.1:0").unwrap();
    let (slow, quick) = (hop(stalled.local_addr().unwrap(), "tcp"), hop(server.local_address(), "tcp"));
    let hops = [vec![&slow; 200], vec![&quick]].concat();
    let mut flight = client.fan_out(batch(&hops, &"x".repeat(100_000)), Instant::now() + Duration::from_secs(30)).await;
    requests.recv().await.unwrap().responder.respond(&Response::new(200));
    assert!(matches!(flight.next().await, Some((200, Progress::Final(200)))));
}

#[tokio::test]
async fn a_recipient_cannot_answer_for_its_neighbour() {
    let ((endpoint, _requests), peer) = (endpoint(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let to = hop(peer.local_addr().unwrap(), "udp");
    let mut flight = endpoint.fan_out(batch(&[&to, &to], "hi"), Instant::now() + Duration::from_secs(9)).await;
    let via = datagrams(&peer)[0].lines().nth(1).unwrap().to_owned();
    let mut forged = via.clone();
    let last_digit_of_index = via.find("z9hG4bK").unwrap() + 7 + 21;
    forged.replace_range(last_digit_of_index..=last_digit_of_index, "1");
    for via in [forged, via] {
        peer.send_to(
            format!("SIP/2.0 200 OK\r\n{via}\r\nCSeq: 1 MESSAGE\r\n\r\n").as_bytes(),
            endpoint.local_address(),
        )
        .unwrap();
    }
    assert!(matches!(flight.next().await, Some((0, Progress::Final(200)))));
    assert!(timeout(Duration::from_millis(50), flight.next()).await.is_err());
}

#[tokio::test]
async fn a_batch_arrives_as_whole_datagrams_in_order_whatever_their_sizes() {
    let ((endpoint, _requests), peer) = (endpoint(), UdpSocket::bind("127.0.0.1:0").unwrap());
    // Many of one size go to the kernel together, and a few one by one.
    let fills = Vec::from_iter((95..135).chain(0..3).map(|number: u32| number.to_string()));
    let hop = hop(peer.local_addr().unwrap(), "udp");
    let target = |fill: &String| Target { to: "sip:b@x".into(), uri: None, fill: fill.clone(), hop: hop.clone() };
    let parts = [Part::new("text/plain", "<>")];
    let batch = Batch::new("sip:a@x", Headers::default(), &parts, 1, fills.iter().map(target).collect());
    let _flight = endpoint.fan_out(batch, Instant::now() + Duration::from_secs(60)).await;
    sleep(Duration::from_millis(100)).await;
    let arrived = datagrams(&peer);
    let bodies = arrived.iter().map(|datagram| datagram.split_once("\r\n\r\n").unwrap().1);
    assert_eq!(Vec::from_iter(bodies), Vec::from_iter(fills.iter().map(|fill| format!("<{fill}>"))));
}
