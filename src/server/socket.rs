//! A client's socket, reporting its traffic to the watchdog.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::proxy_protocol::{self, Header, Parsed};
use super::slot::ConnectionSlot;
use super::watchdog::Activity;
use crate::net::Tcp;

/// How an HTTP/2 connection begins (RFC 9113 §3.4). No HTTP/1 request does.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";

pub(crate) struct Socket {
    stream: Tcp,
    /// Read while finding out the protocol, and yet to be handed on.
    unread: BytesMut,
    activity: Arc<Activity>,
    _slot: ConnectionSlot,
}

impl Socket {
    pub(crate) fn new(stream: Tcp, activity: Arc<Activity>, slot: ConnectionSlot) -> Self {
        Self { stream, unread: BytesMut::new(), activity, _slot: slot }
    }

    /// `None` if the connection begins with something else.
    pub(crate) async fn read_proxy_header(&mut self) -> io::Result<Option<Header>> {
        loop {
            match proxy_protocol::parse(&self.unread) {
                Parsed::Header(header) => {
                    self.unread = BytesMut::from(&self.unread[header.length..]);
                    return Ok(Some(header));
                }
                Parsed::Incomplete => self.read_more().await?,
                Parsed::Invalid => return Ok(None),
            }
        }
    }

    /// Reads just enough to tell whether the client speaks HTTP/2 by prior knowledge.
    pub(crate) async fn starts_http2(&mut self) -> io::Result<bool> {
        while self.unread.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&self.unread) {
            self.read_more().await?;
        }
        Ok(self.unread.starts_with(HTTP2_PREFACE))
    }

    pub(crate) async fn await_first_bytes(&mut self) -> io::Result<()> {
        if self.unread.is_empty() { self.read_more().await } else { Ok(()) }
    }

    async fn read_more(&mut self) -> io::Result<()> {
        match self.stream.read_opening(&mut self.unread).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.activity.must_reset() {
            self.stream.reset_on_close();
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        } else {
            let count = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread[..count]);
            self.unread.advance(count);
            if self.unread.is_empty() {
                self.unread = BytesMut::new();
            }
        }
        self.activity.read();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = self.stream.poll_send(cx, data, self.activity.afterwards.load());
        self.activity.wrote(written.is_ready());
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.activity.must_reset() {
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
