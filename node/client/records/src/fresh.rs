//! Runs that are written and not yet listed. No repair looks at those, so their writer must.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::{BufMut, Bytes};
use scree_protocol::{ChunkId, Layout, Map, MapView};

use crate::{Batch, ChunkRun, Client, Error};

pub(crate) struct Fresh {
    pub owner: u64,
    pub run: ChunkRun,
    /// By chunk.
    pub layouts: RefCell<Vec<Layout>>,
    pub rewritten: Cell<bool>,
}

impl Fresh {
    /// One that has lost its redundancy since it was written.
    pub fn first_unsafe_chunk(&self, map: &Map) -> Option<(ChunkId, usize)> {
        let layouts = self.layouts.borrow();
        let mut chunks = self.run.chunks().zip(layouts.iter());
        chunks.find(|(_, layout)| !map.is_safe(self.run.pool, layout)).map(|(chunk, _)| chunk)
    }
}

impl Client {
    /// Those that this client has written and still holds.
    pub(crate) fn fresh_runs(&self, batch: &Batch) -> Vec<Rc<Fresh>> {
        let (fresh, runs) = (self.0.fresh.borrow(), batch.records().flat_map(|it| &it.chunks));
        runs.filter_map(|run| fresh.get(&run.id).cloned()).collect()
    }

    /// Writes again the chunks that one more failure would lose.
    pub(crate) async fn secure(&self, fresh: &Fresh) -> Result<(), Error> {
        while let MapView::Known(map) = self.0.transport.map()
            && let Some((id, len)) = fresh.first_unsafe_chunk(&map)
        {
            let mut chunk = self.chunk_buffer(id.pool, len).await?;
            // It was freed if the lease ran out. Either way its writer can only begin again.
            let read = self.read_chunk(id, len, 0..len).await;
            let read = read.map_err(|it| if it == Error::Corrupt { Error::Expired } else { it });
            let mut rest = &mut chunk[..];
            read?.into_iter().for_each(|piece| rest.put(piece));
            fresh.rewritten.set(true);
            let writing =
                self.write_chunk(fresh.owner, fresh.run.opened, id, Bytes::from_owner(chunk));
            let (layout, _) = writing.await?;
            fresh.layouts.borrow_mut()[id.index as usize] = layout;
        }
        Ok(())
    }
}
