//! Fetching a diff from a node, and keeping it as it is or as a raw image.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use scree_volume::diff::{Decoder, Frame};

use crate::admin::transfer::{Kind, Transfer, receive, send};
use crate::control_runtime;
use crate::remote::Remote;
use crate::transfer::{save, transfer_bar};

pub fn image(node: &Remote, name: String, to: Option<String>, path: &Path) -> Result<()> {
    fetch(node, Transfer::ExportVolume { name, from: None, to }, path, true)
}

pub fn diff(
    node: &Remote,
    name: String,
    from: Option<String>,
    to: String,
    path: &Path,
) -> Result<()> {
    fetch(node, Transfer::ExportVolume { name, from, to: Some(to) }, path, false)
}

/// A raw image that is written from its start to its end.
struct Raw {
    /// It is a new file, where skipping leaves a hole.
    may_skip: bool,
    at: u64,
    size: u64,
}

impl Raw {
    fn take(&mut self, file: &mut File, frame: &Frame) -> io::Result<()> {
        match frame {
            Frame::Begin(begin) => {
                self.size = begin.size;
                if self.may_skip {
                    file.set_len(self.size)?;
                } else if file.metadata()?.file_type().is_block_device() {
                    let (at, end) = (file.stream_position()?, file.seek(SeekFrom::End(0))?);
                    file.seek(SeekFrom::Start(at))?;
                    if end - at < self.size {
                        return Err(io::Error::other("the device is smaller than the volume"));
                    }
                }
            }
            Frame::Data(offset, data) => {
                self.skip_to(file, *offset)?;
                file.write_all(data)?;
                self.at += data.len() as u64;
            }
            Frame::Zero(_) => {}
            Frame::End => self.skip_to(file, self.size)?,
        }
        Ok(())
    }

    fn skip_to(&mut self, file: &mut File, offset: u64) -> io::Result<()> {
        let len = offset - std::mem::replace(&mut self.at, offset);
        if self.may_skip {
            return file.seek(SeekFrom::Start(offset)).map(drop);
        }
        let mut buffered = io::BufWriter::with_capacity(len.min(1 << 20) as usize, file);
        io::copy(&mut io::repeat(0).take(len), &mut buffered).and_then(|_| buffered.flush())
    }
}

fn fetch(node: &Remote, order: Transfer, path: &Path, as_image: bool) -> Result<()> {
    let to_output = path == Path::new("-");
    ensure!(
        !to_output || !io::stdout().is_terminal(),
        "standard output is a terminal: name a file, or use a pipe"
    );
    let (runtime, name) = (
        control_runtime()?,
        if to_output { "standard output".into() } else { path.display().to_string() },
    );
    let mut stream = node.open_transfer(&runtime)?;
    let mut write = async |file: &mut File, is_new: bool| {
        let (bar, mut decoder, cannot) =
            (transfer_bar(Some(0))?, Decoder::default(), || format!("cannot write {name}"));
        let mut raw = as_image.then_some(Raw { may_skip: is_new, at: 0, size: 0 });
        send(&mut stream, Kind::Order, &serde_json::to_vec(&order)?).await?;
        while let Some(part) = receive(&mut stream).await? {
            decoder.push(&part);
            while let Some(frame) = decoder.next_frame()? {
                raw.iter_mut().try_for_each(|raw| raw.take(file, &frame)).with_context(cannot)?;
                match frame {
                    Frame::Begin(begin) => bar.set_length(begin.size),
                    frame => {
                        frame.range().into_iter().for_each(|range| bar.set_position(range.end))
                    }
                }
            }
            if !as_image {
                file.write_all(&part).with_context(cannot)?;
            }
        }
        decoder.finish()?;
        if file.metadata()?.file_type().is_block_device() {
            file.sync_all().with_context(cannot)?;
        }
        Ok(())
    };
    match to_output {
        true => {
            runtime.block_on(write(&mut io::stdout().as_fd().try_clone_to_owned()?.into(), false))
        }
        false => runtime.block_on(save(path, write)).map_err(|error| {
            match error.is::<io::Error>() && error.chain().len() == 1 {
                true => error.context(name.clone()),
                false => error,
            }
        }),
    }
}
