//! Fixed newstyle negotiation, with TLS for the clients that ask.
//!
//! A client is *trusted* if it comes from loopback, or has shown a certificate. Any other sees only
//! the open volumes, and cannot tell the rest from those that do not exist.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use scree_io::{Stream, now, timeout};
use scree_net::Socket;

use super::Server;
use super::input::{Input, STALL_MAX, within};
use super::request::PAYLOAD_BYTES_MAX;
use super::strangers::Seat;
use crate::exports::{Handle, split};
use crate::{BLOCK, Error};

const GREETING: &[u8] = b"NBDMAGICIHAVEOPT";
const OPTION_MAGIC: &[u8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x3_e889_0455_65a9;
const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;

mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

mod reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const UNSUPPORTED: u32 = 1 << 31 | 1;
    pub const POLICY: u32 = 1 << 31 | 2;
    pub const INVALID: u32 = 1 << 31 | 3;
    pub const TLS_REQUIRED: u32 = 1 << 31 | 5;
    pub const UNKNOWN: u32 = 1 << 31 | 6;
    pub const TOO_BIG: u32 = 1 << 31 | 9;
}

mod flag {
    pub const HAS_FLAGS: u16 = 1;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const DONT_FRAGMENT: u16 = 1 << 7;
    pub const MULTI_CONN: u16 = 1 << 8;
    pub const FAST_ZERO: u16 = 1 << 11;
}

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;
const ALLOCATION: &[u8] = b"base:allocation";
pub(super) const ALLOCATION_ID: u32 = 1;

const OPTION_BYTES_MAX: usize = 64 << 10;
/// For all that a client that is not trusted sends and takes before it has chosen.
const STRANGER_PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Session<'s> {
    pub socket: Socket,
    pub handle: Rc<Handle>,
    pub terms: Terms,
    /// Of a client that is not trusted.
    pub seat: Option<Seat<'s>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Terms {
    pub structured: bool,
    pub block_status: bool,
}

/// A kind of reply, and its message.
type Refusal = (u32, String);

fn invalid(why: &str) -> Refusal {
    (reply::INVALID, why.into())
}

fn unavailable(error: Error) -> Refusal {
    (reply::UNKNOWN, error.to_string())
}

enum Next {
    Option,
    Tls,
    Transmission(Rc<Handle>),
    Close,
}

struct Haggling<'s> {
    server: &'s Server,
    is_local: bool,
    is_trusted: bool,
    is_encrypted: bool,
    structured: bool,
    /// The export for which block status has been chosen.
    block_status: Option<Bytes>,
    has_listed: bool,
    seat: Option<Seat<'s>>,
    option: u32,
    out: Vec<u8>,
}

/// `None` if the client leaves without an export.
pub(super) async fn negotiate(
    server: &Server,
    stream: Stream,
    is_local: bool,
) -> io::Result<Option<Session<'_>>> {
    let (mut socket, mut input, began) = (Socket::new(stream, None)?, Input::new(0), now());
    let (is_trusted, out) = (is_local, Vec::new());
    let mut state = Haggling {
        server,
        is_local,
        is_trusted,
        is_encrypted: false,
        structured: false,
        block_status: None,
        has_listed: false,
        seat: None,
        option: 0,
        out,
    };
    let patience = |is_trusted| {
        if is_trusted { STALL_MAX } else { STRANGER_PATIENCE.saturating_sub(now() - began) }
    };
    let flags = within(patience(is_local), async {
        socket
            .send(vec![[GREETING, &(FIXED_NEWSTYLE | NO_ZEROES).to_be_bytes()].concat().into()])
            .await?;
        input.array(&socket).await.map(u32::from_be_bytes)
    })
    .await?;
    if flags & !u32::from(FIXED_NEWSTYLE | NO_ZEROES) != 0 {
        return Err(ErrorKind::InvalidData.into());
    }
    loop {
        let data;
        (state.option, data) =
            within(patience(state.is_trusted), next_option(&mut input, &socket)).await?;
        (state.is_encrypted, state.is_trusted) =
            (socket.is_encrypted(), state.is_local || socket.is_certified());
        let next = match (state.option, data) {
            (option::EXPORT_NAME, data) => {
                let handle = async { state.open(&data.ok_or(invalid(""))?).await };
                // This option has no way to refuse but to hang up.
                let handle = handle.await.map_err(|(_, why)| io::Error::other(why))?;
                state.out.put_u64(handle.size);
                state.out.put_u16(state.flags(handle.is_read_only()));
                state.out.put_bytes(0, if flags & u32::from(NO_ZEROES) == 0 { 124 } else { 0 });
                Next::Transmission(handle)
            }
            _ if flags & u32::from(FIXED_NEWSTYLE) == 0 => {
                return Err(ErrorKind::InvalidData.into());
            }
            (_, data) => state.answer(data).await.unwrap_or_else(|(kind, why)| {
                state.reply(kind, &[why.as_bytes()]);
                Next::Option
            }),
        };
        within(
            patience(state.is_trusted || matches!(next, Next::Transmission(_))),
            socket.send(vec![std::mem::take(&mut state.out).into()]),
        )
        .await?;
        match (next, &server.tls) {
            (Next::Tls, Some(config)) => socket = socket.start_tls(config)?,
            (Next::Transmission(handle), _) => {
                let terms = Terms {
                    structured: state.structured,
                    block_status: state.block_status.is_some(),
                };
                return Ok(Some(Session { socket, handle, terms, seat: state.seat }));
            }
            (Next::Option, _) if !*server.stopping.borrow() => {}
            _ => {
                _ = timeout(STRANGER_PATIENCE, socket.shutdown_write()).await;
                return Ok(None);
            }
        }
    }
}

/// Its data is `None` if there was too much.
async fn next_option(input: &mut Input, socket: &Socket) -> io::Result<(u32, Option<Bytes>)> {
    let head: [u8; 16] = input.array(socket).await?;
    let mut rest = head.strip_prefix(OPTION_MAGIC).ok_or(ErrorKind::InvalidData)?;
    let (option, len) = (rest.get_u32(), rest.get_u32() as usize);
    match len <= OPTION_BYTES_MAX {
        true => Ok((option, Some(Bytes::copy_from_slice(&input.bytes(socket, len).await?)))),
        false => input.skip(socket, len).await.map(|()| (option, None)),
    }
}

fn take_string(data: &mut Bytes) -> Option<Bytes> {
    let len = data.try_get_u32().ok()? as usize;
    (len <= data.len()).then(|| data.split_to(len))
}

impl Haggling<'_> {
    fn reply(&mut self, kind: u32, parts: &[&[u8]]) {
        self.out.put_u64(REPLY_MAGIC);
        self.out.put_u32(self.option);
        self.out.put_u32(kind);
        self.out.put_u32(parts.iter().map(|part| part.len() as u32).sum());
        parts.iter().for_each(|part| self.out.put_slice(part));
    }

    fn flags(&self, is_read_only: bool) -> u16 {
        let writing = flag::TRIM | flag::WRITE_ZEROES | flag::FAST_ZERO;
        let always = flag::HAS_FLAGS | flag::FLUSH | flag::FUA | flag::MULTI_CONN;
        always
            | if is_read_only { flag::READ_ONLY } else { writing }
            | if self.structured { flag::DONT_FRAGMENT } else { 0 }
    }

    async fn answer(&mut self, data: Option<Bytes>) -> Result<Next, Refusal> {
        if self.option == option::SET_META_CONTEXT {
            self.block_status = None;
        }
        let data = data.ok_or((reply::TOO_BIG, "the option is too long".into()));
        let next = match self.option {
            option::ABORT => Next::Close,
            option::LIST | option::STARTTLS | option::STRUCTURED_REPLY
                if !data.as_ref().is_ok_and(Bytes::is_empty) =>
            {
                return Err(invalid("the option takes no data"));
            }
            option::LIST => self.list().await?,
            option::STARTTLS if self.is_encrypted => return Err(invalid("TLS has begun already")),
            option::STARTTLS if self.server.tls.is_none() => {
                return Err((reply::POLICY, "this node has no `nbd_tls_cert`".into()));
            }
            option::STARTTLS => {
                (self.structured, self.block_status) = (false, None);
                Next::Tls
            }
            option::STRUCTURED_REPLY => {
                self.structured = true;
                Next::Option
            }
            option::INFO | option::GO => self.inform(data?).await?,
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.contexts(data?)?,
            _ => return Err((reply::UNSUPPORTED, "the option is unknown".into())),
        };
        self.reply(reply::ACK, &[]);
        Ok(next)
    }

    /// Snapshots are left out, since there may be thousands.
    async fn list(&mut self) -> Result<Next, Refusal> {
        if std::mem::replace(&mut self.has_listed, true) && !self.is_trusted {
            return Err((reply::POLICY, "the exports have been listed already".into()));
        }
        let mut volumes = self.server.core.volumes.list().await.map_err(unavailable)?;
        volumes.retain(|volume| volume.open || self.is_trusted);
        for name in volumes.into_iter().map(|volume| volume.name) {
            self.reply(reply::SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
        }
        Ok(Next::Option)
    }

    /// Gives the export's name and size, if this client may have it.
    async fn look_up<'e>(&self, export: &'e [u8]) -> Result<(&'e str, u64), Refusal> {
        let export = std::str::from_utf8(export).unwrap_or_default();
        let (name, snapshot) = split(export);
        let info = self.server.core.volumes.info(name).await;
        if let Some(error) = info.as_ref().err().filter(|error| error.is_passing()) {
            return Err(unavailable(error.clone()));
        } else if !self.is_trusted && !info.as_ref().is_ok_and(|info| info.open) {
            let may_begin_tls = self.server.tls.is_some() && !self.is_encrypted;
            let why = "beyond loopback, only an open volume is served without TLS and a client's certificate";
            return Err((
                if may_begin_tls { reply::TLS_REQUIRED } else { reply::POLICY },
                why.into(),
            ));
        }
        let info = info.map_err(unavailable)?;
        let Some(snapshot) = snapshot else { return Ok((export, info.size_bytes)) };
        let found = info.snapshots.iter().find(|it| it.name == snapshot);
        found.map(|it| (export, it.size_bytes)).ok_or_else(|| unavailable(Error::NoSnapshot))
    }

    async fn open(&mut self, export: &Bytes) -> Result<Rc<Handle>, Refusal> {
        let seat = (!self.is_trusted).then(|| self.server.strangers.admit(None)).transpose();
        self.seat = seat.or(Err((reply::POLICY, "too many clients have no certificate".into())))?;
        let handle =
            self.server.core.open(self.look_up(export).await?.0).await.map_err(unavailable)?;
        // The name may have passed to another volume meanwhile.
        if !self.is_trusted {
            self.look_up(export).await?;
        }
        self.block_status.take_if(|chosen| chosen != export);
        Ok(handle)
    }

    /// Only going on to transmission attaches a volume, so asking about one fences nobody.
    async fn inform(&mut self, mut data: Bytes) -> Result<Next, Refusal> {
        let export = take_string(&mut data);
        let fits = data.try_get_u16().is_ok_and(|count| data.len() == 2 * usize::from(count));
        let export =
            export.filter(|_| fits).ok_or_else(|| invalid("the option's lengths do not add up"))?;
        let (size, next) = match self.option {
            option::GO => {
                self.open(&export).await.map(|handle| (handle.size, Next::Transmission(handle)))?
            }
            _ => (self.look_up(&export).await?.1, Next::Option),
        };
        let flags = self.flags(export.contains(&b'@'));
        self.reply(
            reply::INFO,
            &[&INFO_EXPORT.to_be_bytes(), &size.to_be_bytes(), &flags.to_be_bytes()],
        );
        let sizes = [1, BLOCK as u32, PAYLOAD_BYTES_MAX].map(u32::to_be_bytes);
        self.reply(reply::INFO, &[&INFO_BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()]);
        Ok(next)
    }

    /// Every export has the one context, so this says nothing of which exist.
    fn contexts(&mut self, mut data: Bytes) -> Result<Next, Refusal> {
        let parsed = take_string(&mut data).and_then(|export| {
            let queries = (0..data.try_get_u32().ok()?).map(|_| take_string(&mut data));
            Some((export, queries.collect::<Option<Vec<_>>>()?))
        });
        let (export, queries) = parsed
            .filter(|_| data.is_empty())
            .ok_or_else(|| invalid("the option's lengths do not add up"))?;
        let is_named = queries.iter().any(|query| query == ALLOCATION);
        if self.option == option::LIST_META_CONTEXT {
            if is_named || queries.is_empty() || queries.iter().any(|query| query == "base:") {
                self.reply(reply::META_CONTEXT, &[&[0; 4], ALLOCATION]);
            }
        } else if !self.structured {
            return Err(invalid("structured replies come first"));
        } else if is_named {
            self.block_status = Some(export);
            self.reply(reply::META_CONTEXT, &[&ALLOCATION_ID.to_be_bytes(), ALLOCATION]);
        }
        Ok(Next::Option)
    }
}
