//! Writes a flight's requests, and hands them to their transports in runs.

use std::net::SocketAddr;

use super::{Failure, Flight, Manifest, Script, Transaction};
use crate::hop::Transport;
use crate::transaction::branch::MAGIC_COOKIE;
use crate::transport::{Chunk, Links, Peer};

/// Without a named transport, a larger request goes over TCP (RFC 3261 18.1.1).
const MAX_UDP_REQUEST: usize = 1300;
const CHUNK_BYTES: usize = 48 << 10;

/// Datagrams of one size for one address, end to end.
struct Datagrams {
    address: SocketAddr,
    size: usize,
    bytes: Vec<u8>,
    indices: Vec<usize>,
}

impl Flight {
    /// The first transmission to a server. Consecutive requests for one connection are written together.
    pub(super) fn transmit(&mut self, indices: impl IntoIterator<Item = usize>) {
        let mut run: Option<(Peer, Vec<u8>, Vec<usize>)> = None;
        let mut over_udp = Vec::new();
        for index in indices {
            if self.choose_transport(index) == Some(Transport::Udp) {
                over_udp.push(index);
                continue;
            }
            let Some(peer) = self.transactions[index].as_ref().map(Transaction::peer) else { continue };
            let is_apart = |other: &Peer| other.address != peer.address || other.name != peer.name;
            if let Some(full) = run.take_if(|(other, bytes, _)| is_apart(other) || bytes.len() >= CHUNK_BYTES) {
                self.queue(full);
            }
            let Some(peer) = self.transactions[index].as_ref().map(Transaction::peer) else { continue };
            let room = ((self.transactions.len() - index) * 2048).min(CHUNK_BYTES + 2048);
            let (_, bytes, indices) = run.get_or_insert_with(|| (peer.clone(), Vec::with_capacity(room), Vec::new()));
            self.write(index, bytes);
            indices.push(index);
        }
        run.into_iter().for_each(|last| self.queue(last));
        self.transmit_datagrams(&over_udp);
    }

    fn choose_transport(&mut self, index: usize) -> Option<Transport> {
        let peer = self.transactions[index].as_ref()?.peer();
        let transport = peer.transport.unwrap_or_else(|| {
            let mut datagram = Vec::with_capacity(2048);
            self.write(index, &mut datagram);
            let fits = datagram.len() <= MAX_UDP_REQUEST || self.core.links.recently_refused(peer.address);
            if fits { Transport::Udp } else { Transport::Tcp }
        });
        self.transactions[index].as_mut()?.transport = transport;
        Some(transport)
    }

    fn queue(&mut self, (peer, bytes, indices): (Peer, Vec<u8>, Vec<usize>)) {
        let manifest = Some(Manifest { control: self.control.clone(), indices: indices.clone() });
        let link = Links::to(&self.core, peer.address, peer.name);
        for (place, index) in link.send_requests(Chunk { bytes: bytes.into(), manifest }, indices.len()).zip(indices) {
            if let Some(transaction) = &mut self.transactions[index] {
                transaction.place = Some(place);
            }
        }
    }

    pub(super) fn transmit_datagrams(&mut self, indices: &[usize]) {
        let (mut run, mut datagram) = (None::<Datagrams>, Vec::new());
        for &index in indices {
            let Some(address) = self.transactions[index].as_ref().map(|it| it.peer().address) else { continue };
            datagram.clear();
            self.write(index, &mut datagram);
            let size = datagram.len();
            if let Some(full) =
                run.take_if(|run| (run.address, run.size) != (address, size) || run.bytes.len() >= CHUNK_BYTES)
            {
                self.send(full);
            }
            let room = (indices.len() * size).min(CHUNK_BYTES + size);
            let run = run.get_or_insert_with(|| Datagrams {
                address,
                size,
                bytes: Vec::with_capacity(room),
                indices: Vec::new(),
            });
            run.bytes.extend_from_slice(&datagram);
            run.indices.push(index);
        }
        run.into_iter().for_each(|last| self.send(last));
    }

    fn send(&mut self, Datagrams { address, size, bytes, indices }: Datagrams) {
        if !self.control.may_transmit() || self.core.udp.send_as_one(&bytes, size, address) {
            return;
        }
        for (datagram, index) in bytes.chunks(size).zip(indices) {
            if let Err(error) = self.core.udp.send(datagram, address) {
                self.fail(index, Failure::Transport(format!("cannot send to {address}: {error}")));
            }
        }
    }

    fn write(&self, index: usize, out: &mut Vec<u8>) {
        let Some((peer, transport)) = self.transactions[index].as_ref().map(|it| (it.peer(), it.transport)) else {
            return;
        };
        let flight = if let Script::Beside(.., branch) = &self.script { branch.flight } else { self.id };
        let mut buffer = Default::default();
        let token = self.core.clients.token(flight, index, &mut buffer);
        let route = peer.route.as_deref().map_or([""; 3], |route| ["Route: ", route, "\r\n"]);
        let stamp = [
            "Via: SIP/2.0/",
            transport.name(),
            " ",
            &peer.sent_by,
            ";branch=",
            MAGIC_COOKIE,
            token,
            ";rport\r\n",
            route[0],
            route[1],
            route[2],
        ];
        match &self.script {
            Script::One(request, _) | Script::Beside(request, ..) | Script::Probe(request) => {
                request.write(&stamp, out)
            }
            Script::Many(batch) => batch.write(index, &stamp, token, out),
        }
    }
}
