//! Runs that are named by their BLAKE3 hash. The values of its tree's nodes at the level of blocks
//! follow the data, so a block can be verified without the others.

use std::ops::Range;
use std::rc::Rc;

use blake3::hazmat::{
    ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root,
};
use bytes::Bytes;
use scree_records::{ChunkRun, Client};
use serde::{Deserialize, Serialize};

use super::Trust;
use super::secret::random_bytes;
use crate::{Error, Result};

pub(super) type Tree = Rc<Vec<ChainingValue>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Proof {
    /// Of the data, as is the hash.
    pub len: u32,
    pub hash: [u8; 32],
    /// Of the encryption.
    pub salt: Option<[u8; 16]>,
}

fn value_of(offset: u64, block: &[u8]) -> ChainingValue {
    blake3::Hasher::new().set_input_offset(offset).update(block).finalize_non_root()
}

/// Of two or more blocks.
fn halves(tree: &[ChainingValue]) -> [ChainingValue; 2] {
    let (left, right) = tree.split_at(tree.len().next_power_of_two() / 2);
    [left, right].map(|half| match half {
        [one] => *one,
        _ => {
            let [left, right] = halves(half);
            merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    })
}

fn root(tree: &[ChainingValue]) -> [u8; 32] {
    let [left, right] = halves(tree);
    merge_subtrees_root(&left, &right, Mode::Hash).into()
}

/// Gives the hash.
fn append_tree(data: &mut Vec<u8>, block_bytes: usize) -> [u8; 32] {
    if data.len() <= block_bytes {
        return blake3::hash(data).into();
    }
    let blocks = (0..).step_by(block_bytes).zip(data.chunks(block_bytes));
    let tree = Vec::from_iter(blocks.map(|(offset, block)| value_of(offset, block)));
    data.extend_from_slice(tree.as_flattened());
    root(&tree)
}

impl Trust {
    /// What is to be stored.
    pub fn pack(&self, parts: &[&[u8]]) -> (Vec<u8>, Proof) {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let mut data = Vec::with_capacity(len + 32 * len.div_ceil(self.block_bytes as usize));
        parts.iter().for_each(|part| data.extend_from_slice(part));
        let salt = self.secret.as_ref().map(|secret| {
            let salt = random_bytes();
            secret.apply(&salt, 0, &mut data);
            salt
        });
        let hash = append_tree(&mut data, self.block_bytes as usize);
        (data, Proof { len: len as u32, hash, salt })
    }

    async fn tree(&self, client: &Client, run: ChunkRun, proof: &Proof) -> Result<Tree> {
        let len = u64::from(proof.len);
        let count = len.div_ceil(self.block_bytes) as usize;
        if let Some(tree) = self.trees.borrow_mut().get(&proof.hash).filter(|it| it.len() == count)
        {
            return Ok(tree.clone());
        }
        let passes = |parts: Vec<Bytes>| {
            let tree = parts.concat().as_chunks().0.to_vec();
            (tree.len() == count && root(&tree) == proof.hash).then(|| Rc::new(tree))
        };
        let tree = client.read_verified(run, len..len + 32 * count as u64, passes).await?;
        let tree = tree.ok_or(Error::Forged)?;
        self.trees.borrow_mut().put(proof.hash, tree.clone());
        Ok(tree)
    }

    /// The range is within the data.
    pub async fn read(
        &self,
        client: &Client,
        (run, proof): (ChunkRun, &Proof),
        range: Range<u64>,
    ) -> Result<Bytes> {
        let (len, step) = (u64::from(proof.len), self.block_bytes);
        let tree = if len > step { Some(self.tree(client, run, proof).await?) } else { None };
        let whole = range.start / step * step..range.end.next_multiple_of(step).min(len);
        let passes = |parts: Vec<Bytes>| {
            let data = parts.concat();
            let mut blocks = whole.clone().step_by(step as usize).zip(data.chunks(step as usize));
            let is_right = |(offset, block): (u64, &[u8])| match &tree {
                Some(tree) => value_of(offset, block) == tree[(offset / step) as usize],
                None => blake3::hash(block) == proof.hash,
            };
            (data.len() as u64 == whole.end - whole.start && blocks.all(is_right)).then_some(data)
        };
        let mut data =
            client.read_verified(run, whole.clone(), passes).await?.ok_or(Error::Forged)?;
        let wanted = (range.start - whole.start) as usize..(range.end - whole.start) as usize;
        if let Some((secret, salt)) = self.secret.as_ref().zip(proof.salt) {
            secret.apply(&salt, range.start, &mut data[wanted.clone()]);
        }
        Ok(Bytes::from(data).slice(wanted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_of_the_tree_is_the_blake3_hash_of_the_data() {
        for len in [1, 2047, 2048, 2049, 4096, 3 * 2048, 7 * 2048 + 1, 16 * 2048, 70_001] {
            let data = Vec::from_iter((0..len).map(|at| (at % 251) as u8));
            assert_eq!(blake3::hash(&data), append_tree(&mut data.clone(), 2048), "{len}");
        }
    }
}
