//! Sending a node a diff, from a file that holds one or from a raw image.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use indicatif::ProgressBar;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use scree_volume::diff::{Begin, DATA_BYTES_MAX, Encoder, Frame, frames_of};
use scree_volume::{BLOCK, Creation};

use crate::admin::transfer::{Kind, PART_BYTES_MAX, Transfer, receive, send};
use crate::remote::Remote;
use crate::transfer::transfer_bar;
use crate::{control_runtime, say};

struct Source {
    file: File,
    name: String,
    /// `None` for a pipe.
    len: Option<u64>,
    at: u64,
    bar: ProgressBar,
}

impl Source {
    fn open(path: &Path) -> Result<Self> {
        let is_input = path == Path::new("-");
        ensure!(
            !is_input || !io::stdin().is_terminal(),
            "standard input is a terminal: name a file, or use a pipe"
        );
        let name = if is_input { "standard input".into() } else { path.display().to_string() };
        let open = || {
            let mut file = if is_input {
                io::stdin().as_fd().try_clone_to_owned()?.into()
            } else {
                File::open(path)?
            };
            let kind = file.metadata()?.file_type();
            if kind.is_dir() {
                return Err(io::ErrorKind::IsADirectory.into());
            } else if !(kind.is_file() || kind.is_block_device()) || file.stream_position()? > 0 {
                return Ok((file, None));
            }
            let len = file.seek(io::SeekFrom::End(0))?;
            file.rewind().map(|()| (file, Some(len)))
        };
        let (file, len) = open().with_context(|| format!("cannot read {name}"))?;
        Ok(Self { file, name, len, at: 0, bar: transfer_bar(len)? })
    }

    /// Empty at the end.
    fn read(&mut self, limit: usize) -> Result<Vec<u8>> {
        let mut part = Vec::with_capacity(limit);
        (&self.file)
            .take(limit as u64)
            .read_to_end(&mut part)
            .with_context(|| format!("cannot read {}", self.name))?;
        self.at += part.len() as u64;
        self.bar.set_position(self.at);
        Ok(part)
    }

    /// Where a file system cannot tell its holes, their zeros are read.
    fn skip_hole(&mut self) -> Result<()> {
        let Some(len) = self.len else { return Ok(()) };
        self.at = match seek(&self.file, SeekFrom::Data(self.at)) {
            Ok(data) => (data / BLOCK * BLOCK).max(self.at),
            Err(Errno::NXIO) => len.max(self.at),
            Err(_) => self.at,
        };
        Ok(self.file.seek(io::SeekFrom::Start(self.at)).map(drop)?)
    }
}

/// `next` gives the diff's parts. An empty one tells the node that the command is still at work.
fn upload(
    node: &Remote,
    order: Transfer,
    mut next: impl FnMut() -> Result<Option<Vec<u8>>>,
) -> Result<()> {
    let runtime = control_runtime()?;
    let (mut answers, mut stream) = tokio::io::split(node.open_transfer(&runtime)?);
    let sending = async {
        send(&mut stream, Kind::Order, &serde_json::to_vec(&order)?).await?;
        while let Some(part) = next()? {
            for part in part.chunks(PART_BYTES_MAX).chain(part.is_empty().then_some(&[][..])) {
                send(&mut stream, Kind::Part, part).await?;
            }
            // A refusal may have come.
            tokio::task::yield_now().await;
        }
        send(&mut stream, Kind::End, &[]).await
    };
    let mut answer = std::pin::pin!(receive(&mut answers));
    runtime.block_on(async {
        tokio::select! {
            biased;
            answer = &mut answer => answer.map(drop),
            sent = sending => match sent {
                Ok(()) => answer.await.map(drop),
                Err(error) => Err(error),
            },
        }
    })
}

pub fn diff(
    node: &Remote,
    path: &Path,
    name: String,
    force: bool,
    creation: Creation,
) -> Result<()> {
    let mut source = Source::open(path)?;
    let done = format!("Applied the diff to volume {name}.");
    upload(node, Transfer::ImportVolume { name, creation, force }, move || {
        Ok(Some(source.read(PART_BYTES_MAX / 4)?).filter(|part| !part.is_empty()))
    })?;
    say(done);
    Ok(())
}

pub fn image(
    node: &Remote,
    path: &Path,
    name: String,
    size: Option<ByteSize>,
    creation: Creation,
) -> Result<()> {
    let mut source = Source::open(path)?;
    let size = size
        .map(|size| size.0)
        .or(source.len)
        .context("a pipe has no size: give the volume's with --size")?;
    let too_large = format!("the image is larger than {}", ByteSize(size));
    ensure!(source.len.unwrap_or(0) <= size, too_large);
    let done = format!("Created volume {name} of {}.", ByteSize(size));
    let (mut encoder, mut frames, mut has_ended) =
        (Encoder::default(), vec![Frame::Begin(Begin { size, from: None, to: None })], false);
    let next = move || {
        if has_ended {
            return Ok(None);
        }
        source.skip_hole()?;
        // Parts end where runs do.
        let (at, data) =
            (source.at, source.read(DATA_BYTES_MAX - source.at as usize % DATA_BYTES_MAX)?);
        has_ended = data.is_empty();
        ensure!(source.at <= size, too_large.clone());
        // A program that has died halfway looks like the end of its pipe.
        ensure!(
            !has_ended || at == source.len.unwrap_or(size),
            "the image has ended after {at} bytes; for a larger volume than the image, resize it afterwards"
        );
        if at == 0 && data.starts_with(b"QFI\xfb") {
            tracing::warn!(
                "that looks like a qcow2 image, and is imported byte for byte; `qemu-img convert` would unpack it"
            );
        }
        frames.extend(if has_ended { vec![Frame::End] } else { frames_of(at, None, &data.into()) });
        let mut part = Vec::new();
        frames.drain(..).for_each(|frame| encoder.encode(&frame, &mut part));
        Ok(Some(part))
    };
    upload(node, Transfer::ImportVolume { name, creation, force: false }, next)?;
    say(done);
    Ok(())
}
