//! A TCP stream that writes by the cheapest system call.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Up to here, joining a head and a body for `send` costs less than `writev`, which goes through
/// the kernel's file layer.
const MAX_JOINED: usize = 8 << 10;

pub(crate) struct Tcp(pub TcpStream);

impl Tcp {
    pub(crate) fn new(stream: TcpStream) -> Self {
        // We write whole messages, so waiting for more would only add delay.
        stream.set_nodelay(true).ok();
        Self(stream)
    }
}

impl AsyncRead for Tcp {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        thread_local!(static JOINED: std::cell::RefCell<Vec<u8>> = const { std::cell::RefCell::new(Vec::new()) });
        match data {
            [only] => self.poll_write(cx, only),
            _ if data.iter().map(|part| part.len()).sum::<usize>() <= MAX_JOINED => JOINED
                .with_borrow_mut(|joined| {
                    joined.clear();
                    data.iter().for_each(|part| joined.extend_from_slice(part));
                    self.poll_write(cx, joined)
                }),
            _ => Pin::new(&mut self.0).poll_write_vectored(cx, data),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
