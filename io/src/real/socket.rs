//! TCP through io_uring, with zero-copy sends.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf as _, Bytes};
use io_uring::{opcode, types};
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::ring::Ring;
use super::zero_copy::ZeroCopy;
use crate::socket::{Accept, Connection, Received};
use crate::{Buf, Listener, Pending, Stream};

const BACKLOG: i32 = 4096;
const KEEPALIVE: Duration = Duration::from_secs(60);
/// What a slow reader has yet to take stays in buffers that have a budget, not in the kernel's.
const UNSENT_BYTES_MAX: u32 = 1 << 20;
const PARTS_PER_SEND_MAX: usize = 64;

/// Below this, copying is cheaper than the notification.
const ZERO_COPY_BYTES_MIN: usize = 64 << 10;

/// `IORING_SEND_ZC_REPORT_USAGE`. With it, a negative notification means the kernel copied.
const REPORT_USAGE: u16 = 1 << 3;

/// `IORING_RECVSEND_POLL_FIRST`. It spares the attempt that would find nothing.
const POLL_FIRST: u16 = 1;

struct Tcp {
    ring: Rc<Ring>,
    /// Shared with operations, so that a queued one never meets a reused descriptor.
    socket: Rc<Socket>,
    zero_copy: Rc<ZeroCopy>,
    /// Something has been sent since the last receive, so the answer will take a moment.
    has_sent: Cell<bool>,
}

pub(super) fn bind(ring: Rc<Ring>, address: SocketAddr) -> io::Result<Listener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    // An NBD client may be silent for days, so only this notices that its machine has gone.
    let probes = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 4);
    socket.set_tcp_keepalive(&probes)?;
    socket.set_reuse_port(true)?;
    // Accepted connections inherit these.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES_MAX)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(Listener(Tcp::new(ring, socket)))
}

pub(super) async fn connect(ring: Rc<Ring>, address: SocketAddr) -> io::Result<Stream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_tcp_nodelay(true)?;
    let (tcp, address) = (Tcp::new(ring, socket), Box::new(SockAddr::from(address)));
    let entry = opcode::Connect::new(tcp.fd(), address.as_ptr().cast(), address.len()).build();
    // SAFETY: the operation owns the socket and the boxed address.
    unsafe { tcp.ring.start(entry, (tcp.socket.clone(), address)) }.await.1?;
    Ok(Stream(tcp))
}

impl Tcp {
    fn new(ring: Rc<Ring>, socket: Socket) -> Rc<Self> {
        let (zero_copy, has_sent) = (Rc::default(), Cell::new(false));
        Rc::new(Self { ring, socket: Rc::new(socket), zero_copy, has_sent })
    }

    fn fd(&self) -> types::Fd {
        types::Fd(self.socket.as_raw_fd())
    }

    fn suits_zero_copy(&self, part: &Bytes) -> bool {
        part.len() >= ZERO_COPY_BYTES_MIN && self.zero_copy.is_on(|| self.peer())
    }

    async fn send_zero_copy(&self, part: Bytes) -> io::Result<usize> {
        let entry = opcode::SendZc::new(self.fd(), part.as_ptr(), part.len().min(1 << 30) as u32)
            .buf_index(self.ring.fixed_index(&part))
            .flags(libc::MSG_NOSIGNAL)
            .zc_flags(REPORT_USAGE)
            .build();
        let zero_copy = self.zero_copy.clone();
        let release = Box::new(move |usage: i32| {
            drop(part);
            zero_copy.note_report(usage < 0);
        });
        // SAFETY: the operation owns the socket, and `release` the bytes until the notification.
        let op = unsafe { self.ring.start(entry, self.socket.clone()) }.on_release(release);
        let refusals = [libc::EINVAL, libc::EOPNOTSUPP, libc::ENOMEM, libc::ENOBUFS];
        match op.await.1 {
            Err(error) if error.raw_os_error().is_some_and(|code| refusals.contains(&code)) => {
                self.zero_copy.fall_back();
                Ok(0)
            }
            result => result,
        }
    }

    /// Sends from the leading parts that are not worth a zero-copy send.
    async fn send_copying(&self, parts: VecDeque<Bytes>) -> (VecDeque<Bytes>, io::Result<usize>) {
        let iovecs: Vec<_> = (parts.iter().take(PARTS_PER_SEND_MAX))
            .take_while(|part| !self.suits_zero_copy(part))
            .map(|part| libc::iovec { iov_base: part.as_ptr() as *mut _, iov_len: part.len() })
            .collect();
        let more = if iovecs.len() < parts.len() { libc::MSG_MORE } else { 0 };
        // SAFETY: all zeros is an empty message.
        let mut message: Box<libc::msghdr> = Box::new(unsafe { std::mem::zeroed() });
        message.msg_iov = iovecs.as_ptr().cast_mut();
        message.msg_iovlen = iovecs.len() as _;
        let flags = (libc::MSG_NOSIGNAL | more) as u32;
        let entry = opcode::SendMsg::new(self.fd(), &*message).flags(flags).build();
        let owned = (parts, iovecs, message, self.socket.clone());
        // SAFETY: the operation owns the socket, and the message and all it points to, on the heap.
        let (owned, result) = unsafe { self.ring.start(entry, owned) }.await;
        (owned.0, result)
    }
}

impl Accept for Tcp {
    fn accept(self: Rc<Self>) -> Pending<Stream> {
        Box::pin(async move {
            let null = (std::ptr::null_mut(), std::ptr::null_mut());
            let entry = opcode::Accept::new(self.fd(), null.0, null.1).flags(libc::SOCK_CLOEXEC);
            // SAFETY: the operation owns the socket, and names no memory.
            let op = unsafe { self.ring.start(entry.build(), self.socket.clone()) };
            // SAFETY: a successful accept yields a new descriptor with no other owner.
            let adopt = |fd: usize| unsafe { Socket::from_raw_fd(fd as i32) };
            let fd = op.on_unclaimed(Box::new(move |fd| drop(adopt(fd)))).await.1?;
            Ok(Stream(Tcp::new(self.ring.clone(), adopt(fd))))
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()?.as_socket().ok_or_else(|| io::ErrorKind::Unsupported.into())
    }
}

impl Connection for Tcp {
    fn recv(self: Rc<Self>, mut buf: Buf, range: Range<usize>) -> Received {
        Box::pin(async move {
            let target = &mut buf[range];
            let entry = opcode::Recv::new(self.fd(), target.as_mut_ptr(), target.len() as u32)
                .ioprio(if self.has_sent.take() { POLL_FIRST } else { 0 });
            // SAFETY: the operation owns the socket and the buffer.
            let op = unsafe { self.ring.start(entry.build(), (buf, self.socket.clone())) };
            let ((buf, _), result) = op.await;
            (buf, result)
        })
    }

    fn send(self: Rc<Self>, mut parts: Vec<Bytes>) -> Pending<()> {
        self.has_sent.set(true);
        parts.retain(|part| !part.is_empty());
        let mut parts = VecDeque::from(parts);
        Box::pin(async move {
            while let Some(first) = parts.front() {
                let result;
                if self.suits_zero_copy(first) {
                    result = self.send_zero_copy(first.clone()).await;
                } else {
                    (parts, result) = self.send_copying(parts).await;
                }
                let mut sent = result?;
                while let Some(part) = parts.pop_front_if(|part| part.len() <= sent) {
                    sent -= part.len();
                }
                if let Some(part) = parts.front_mut() {
                    part.advance(sent);
                }
            }
            Ok(())
        })
    }

    fn shutdown_write(&self) {
        // It fails only on a connection that is already gone.
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    fn peer(&self) -> Option<std::net::IpAddr> {
        Some(self.socket.peer_addr().ok()?.as_socket()?.ip().to_canonical())
    }
}
