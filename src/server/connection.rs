//! The life of one client connection: the PROXY header, TLS, and then HTTP/1 or HTTP/2.

use std::net::TcpStream;
use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::certificates::ALPN_ACME;
use super::client::Client;
use super::slot::ConnectionSlot;
use super::socket::Socket;
use super::watchdog::{Activity, Watchdog};
use super::{CloseReason, Frontend, Handler, Peer, ServerOptions, http1, http2};
use crate::label::Labelled;
use crate::net::{ALPN_HTTP2, Stream, Tcp};

enum Opening {
    Http1(Box<dyn Stream>),
    Http2(Box<dyn Stream>),
    Refused(CloseReason),
    /// By the client, before it sent a request, or because we are stopping.
    Closed,
}

pub(crate) async fn serve<H: Handler>(
    stream: TcpStream,
    mut peer: Peer,
    slot: ConnectionSlot,
    frontend: Arc<Frontend>,
    handler: Arc<H>,
) {
    let (opened, options) = (Instant::now(), frontend.options.load_full());
    let (tcp, activity) = (Tcp::accepted(stream), Arc::new(Activity::new(&frontend.drain_ended)));
    let socket = Socket::new(tcp.clone(), Arc::clone(&activity), slot);
    let opening =
        timeout_at(opened + options.limits.header_timeout, open(socket, &mut peer, &options));
    let opening = match Box::pin(frontend.unless_stopping(opening)).await {
        Some(opening) => opening.unwrap_or(Opening::Refused(CloseReason::HeaderTimeout)),
        None => Opening::Closed,
    };

    let (session, limits) = (H::Session::default(), options.limits.clone());
    drop(options);
    let client = Arc::new(Client { handler, peer, session, activity, limits, frontend });
    let watchdog = |is_http2| Watchdog::new(&client.activity, &client.limits, is_http2, opened);
    let close_reason = match opening {
        Opening::Http1(stream) => http1::serve(stream, tcp, &client, watchdog(false)).await,
        Opening::Http2(stream) => {
            drop(tcp);
            Box::pin(http2::serve(stream, &client, watchdog(true))).await
        }
        Opening::Refused(reason) => Some(reason),
        Opening::Closed => None,
    };
    let Some(close_reason) = close_reason else { return };
    client.frontend.dismissed.add(close_reason, 1);
    let (client, reason) = (client.peer.ip, close_reason.label());
    match close_reason {
        CloseReason::SendTimeout | CloseReason::Flood | CloseReason::ProxyProtocol => {
            tracing::info!(%client, reason, "closed a connection")
        }
        _ => tracing::debug!(%client, reason, "closed a connection"),
    }
}

/// Reads whatever comes before the first request. A PROXY header replaces `peer`.
async fn open(mut socket: Socket, peer: &mut Peer, options: &ServerOptions) -> Opening {
    let is_tls_port = peer.secure;
    if options.proxy_protocol_from.iter().any(|range| range.contains(&peer.ip)) {
        match socket.read_proxy_header().await {
            Ok(Some(header)) => {
                *peer = Peer::new(header.client.unwrap_or(peer.ip), is_tls_port || header.secure)
            }
            Ok(None) => return Opening::Refused(CloseReason::ProxyProtocol),
            Err(_) => return Opening::Closed,
        }
    }
    if !is_tls_port {
        return match socket.starts_http2().await {
            Ok(true) => Opening::Http2(Box::new(socket)),
            Ok(false) => {
                peer.is_plain_http1 = true;
                Opening::Http1(Box::new(socket))
            }
            Err(_) => Opening::Closed,
        };
    }
    let Some(tls) = &options.tls else { return Opening::Refused(CloseReason::Tls) };
    // A balancer's check connects and leaves, which is no failed handshake.
    if socket.await_first_bytes().await.is_err() {
        return Opening::Closed;
    }
    match Box::pin(tls.accept(socket)).await {
        Ok(mut stream) if stream.get_ref().1.alpn_protocol() == Some(ALPN_HTTP2) => {
            // With room for the records' own bytes, a whole batch leaves in one write.
            stream.get_mut().1.set_buffer_limit(Some(http2::MAX_BATCH + 1024));
            Opening::Http2(Box::new(stream))
        }
        // The handshake is all that the authority wants.
        Ok(stream) if stream.get_ref().1.alpn_protocol() == Some(ALPN_ACME) => Opening::Closed,
        Ok(stream) => Opening::Http1(Box::new(stream)),
        Err(_) => Opening::Refused(CloseReason::Tls),
    }
}
