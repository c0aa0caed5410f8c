//! The signature on one version of a cell.

use scree_net::SecretKey;
use scree_records::Denial;
use serde::{Deserialize, Serialize};

use super::{Authority, Certificate, Deed, Signature};
use crate::cells::{Cell, Key, Stored};
use crate::{Time, stored};

/// So that no writer can use the counters up.
const COUNTER_MAX: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seal {
    /// Higher than that of any earlier version of the cell.
    pub counter: u64,
    pub signed: Time,
    /// The owner needs none.
    pub certificate: Option<Certificate>,
    pub deed: Option<Deed>,
    /// Of the encryption.
    pub salt: Option<[u8; 16]>,
    pub signature: Signature,
}

impl Seal {
    fn subject(&self, key: Key, generation: u64, cell: &Cell) -> impl Serialize + use<> {
        let hash: [u8; 32] = blake3::hash(&stored::encode(cell)).into();
        (key, self.counter, hash, generation, self.signed, self.certificate, self.deed, self.salt)
    }

    pub fn sign(&mut self, by: (&Authority, &SecretKey), key: Key, generation: u64, cell: &Cell) {
        self.signature = by.0.sign(by.1, "cell", &self.subject(key, generation, cell));
    }

    /// Whether its writer could not make another now.
    pub fn has_lapsed(&self) -> bool {
        self.certificate.is_some_and(|it| it.expires < Time::now())
    }
}

impl Authority {
    /// Of what the record has now, not of its intent. Nothing needs no seal.
    pub fn verify(&self, key: Key, stored: &Stored) -> Result<(), Denial> {
        let (cell, seal) = match (&stored.now, &stored.seal) {
            (None, None) => return Ok(()),
            (Some(Cell::Moves), None) if key == Key::MOVES => return Ok(()),
            (Some(cell), Some(seal)) if key != Key::MOVES => (cell, seal),
            _ => return Err(Denial::Unsigned),
        };
        let signer = seal.certificate.map_or(self.owner, |it| it.holder);
        let subject = seal.subject(key, stored.generation, cell);
        let is_sound = (1..COUNTER_MAX).contains(&seal.counter)
            && cell.body().is_none_or(|body| body.is_proven())
            && matches!(cell, Cell::Progress(_)) == key.is_progress()
            && self.is_signed(signer, "cell", &subject, &seal.signature);
        is_sound.then_some(()).ok_or(Denial::Unsigned)?;
        // Others' rights rest on the deed that an inode hands on.
        let is_same = !matches!(cell, Cell::Inode(inode) if inode.deed != seal.deed);
        if !is_same || seal.deed.is_some_and(|deed| !self.has_deeded(key.id, &deed)) {
            return Err(Denial::Uncertified);
        }
        let Some(certificate) = &seal.certificate else { return Ok(()) };
        let covers = key.is_progress() || certificate.covers(key.id, seal.deed.as_ref());
        (covers && self.has_issued(certificate)).then_some(()).ok_or(Denial::Uncertified)?;
        (seal.signed <= certificate.expires).then_some(()).ok_or(Denial::CertificateExpired)
    }
}
