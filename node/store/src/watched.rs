//! A device that remembers whether a read has failed.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::TryFutureExt;
use scree_io::{Device, Pending};

pub(crate) struct Watched<'a> {
    device: &'a dyn Device,
    read_failed: Rc<Cell<bool>>,
}

impl<'a> Watched<'a> {
    pub fn new(device: &'a dyn Device) -> Self {
        Self { device, read_failed: Rc::default() }
    }

    pub fn read_failed(&self) -> bool {
        self.read_failed.get()
    }
}

impl Device for Watched<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_alignment(&self) -> usize {
        self.device.read_alignment()
    }

    fn read(&self, offset: u64, len: usize) -> Pending<Bytes> {
        let failed = self.read_failed.clone();
        Box::pin(self.device.read(offset, len).inspect_err(move |_| failed.set(true)))
    }

    fn write(&self, offset: u64, data: Bytes) -> Pending<()> {
        self.device.write(offset, data)
    }

    fn flush(&self) -> Pending<()> {
        self.device.flush()
    }

    fn discard(&self, offset: u64, len: u64) -> Pending<()> {
        self.device.discard(offset, len)
    }

    fn is_attached(&self) -> bool {
        self.device.is_attached()
    }
}
