//! Encryption. It keeps lengths and adds no tag, since all that it yields is then hashed and signed.

use std::rc::Rc;

use bytes::Bytes;
use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::montgomery::MontgomeryPoint;
use scree_io::random;
use scree_net::{PublicKey, SecretKey};
use serde::{Deserialize, Serialize};

use crate::cells::Cell;
use crate::inode::Data;
use crate::page::Page;
use crate::{Error, Result, stored};

/// The key of a whole file system.
pub(crate) struct Secret {
    key: [u8; 32],
    for_contents: [u8; 32],
    for_names: [u8; 32],
}

/// That key, for one reader.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Wrapped {
    pub reader: PublicKey,
    ephemeral: [u8; 32],
    key: [u8; 32],
}

pub(super) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    bytes.as_chunks_mut().0.fill_with(|| random().to_le_bytes());
    bytes
}

/// Wraps a key, or unwraps it.
fn mask(
    key: [u8; 32],
    shared: MontgomeryPoint,
    ephemeral: [u8; 32],
    reader: PublicKey,
) -> [u8; 32] {
    let material = [shared.0, ephemeral, reader.to_bytes()];
    let mask = blake3::derive_key("scree file system 1 wrapping", material.as_flattened());
    std::array::from_fn(|at| key[at] ^ mask[at])
}

impl Secret {
    fn of(key: [u8; 32]) -> Self {
        let for_contents = blake3::derive_key("scree file system 1 contents", &key);
        Self { key, for_contents, for_names: blake3::derive_key("scree file system 1 names", &key) }
    }

    pub fn new() -> Self {
        Self::of(random_bytes())
    }

    /// By X25519, between a key that is used once and the reader's.
    pub fn wrap(&self, reader: PublicKey) -> Result<Wrapped> {
        let point = CompressedEdwardsY(reader.to_bytes()).decompress();
        let point =
            point.filter(|it| !it.is_small_order()).ok_or(Error::Invalid("that is no key"))?;
        let scalar = random_bytes();
        let ephemeral = MontgomeryPoint::mul_base_clamped(scalar).0;
        let key = mask(self.key, point.to_montgomery().mul_clamped(scalar), ephemeral, reader);
        Ok(Wrapped { reader, ephemeral, key })
    }

    /// For readers whose signature has been checked.
    pub fn unwrap(readers: &[Wrapped], identity: Option<&SecretKey>) -> Result<Self> {
        let identity = identity.ok_or(Error::NoReader)?;
        let it = readers.iter().find(|it| it.reader == identity.public()).ok_or(Error::NoReader)?;
        let shared = MontgomeryPoint(it.ephemeral).mul_clamped(identity.scalar());
        Ok(Self::of(mask(it.key, shared, it.ephemeral, it.reader)))
    }

    pub fn hash(&self, name: &[u8]) -> u64 {
        let hash = blake3::keyed_hash(&self.for_names, name);
        u64::from_be_bytes(*hash.as_bytes().first_chunk().expect("it has 32 bytes"))
    }

    /// Each salt is random, and gives a key of its own.
    fn stream(&self, salt: &[u8; 16]) -> ChaCha20 {
        let key: [u8; 32] = blake3::keyed_hash(&self.for_contents, salt).into();
        ChaCha20::new(&key.into(), &[0; 12].into())
    }

    /// Encrypts or decrypts the part of a run that starts at `offset`.
    pub fn apply(&self, salt: &[u8; 16], offset: u64, data: &mut [u8]) {
        let mut stream = self.stream(salt);
        stream.seek(offset);
        stream.apply_keystream(data);
    }

    /// The cell keeps its shape, so that a keeper can still tell what it needs.
    pub fn hide(&self, salt: &[u8; 16], mut cell: Cell) -> Cell {
        if let Cell::Inode(inode) = &mut cell
            && !inode.xattrs.is_empty()
        {
            Rc::make_mut(inode).xattrs = [(Bytes::new(), stored::encode(&inode.xattrs))].into();
        }
        self.turn(salt, cell)
    }

    pub fn reveal(&self, salt: &[u8; 16], cell: Cell) -> Result<Cell> {
        let mut cell = self.turn(salt, cell);
        if let Cell::Inode(inode) = &mut cell
            && let Some(all) = inode.xattrs.values().next().cloned()
        {
            Rc::make_mut(inode).xattrs = stored::decode(&all)?;
        }
        Ok(cell)
    }

    fn turn(&self, salt: &[u8; 16], mut cell: Cell) -> Cell {
        fn names(page: &mut Page) -> Vec<&mut Bytes> {
            let Page::Entries(entries) = page else { return Vec::new() };
            entries.iter_mut().map(|entry| &mut entry.name).collect()
        }
        let fields = match &mut cell {
            Cell::Inode(inode) => {
                let inode = Rc::make_mut(inode);
                let mut fields = match &mut inode.data {
                    Data::File { version, .. } => {
                        Rc::make_mut(version).body.redo.iter_mut().map(|(_, data)| data).collect()
                    }
                    Data::Directory(page) => names(page),
                    Data::Symlink(target) => vec![target],
                    Data::Special { .. } => Vec::new(),
                };
                fields.extend(inode.home.iter_mut().map(|home| &mut home.name));
                fields.extend(inode.xattrs.values_mut());
                fields
            }
            Cell::Page(page) => names(Rc::make_mut(page)),
            Cell::Progress(progress) => vec![progress],
            Cell::Moves | Cell::Void => Vec::new(),
        };
        let mut all = Vec::from_iter(fields.iter().flat_map(|field| field.iter().copied()));
        self.stream(salt).apply_keystream(&mut all);
        let mut all = Bytes::from(all);
        fields.into_iter().for_each(|field| *field = all.split_to(field.len()));
        cell
    }
}
