//! A drive's identity and geometry, in three places.

use bytes::{Buf as _, BufMut, Bytes};
use futures_util::future::{join_all, try_join_all};
use scree_codec::checksum;
use scree_io::{Buf, Device, SECTOR, random};
use uuid::Uuid;

use crate::{FormatError, IdentifyError};

const MAGIC: &[u8; 8] = b"SCREEDRV";
const VERSION: u32 = 1;

/// The checksum stays here in every version, so that a newer drive is told from a damaged one.
const CHECKSUM_AT: usize = 504;

const SEGMENTS_START: u64 = 256 << 10;
const SEGMENTS_MIN: u64 = 14;
const SEGMENT_BYTES_MAX: u32 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub cluster: Uuid,
    pub drive: Uuid,
    pub(crate) salt: u64,
    pub(crate) segment_bytes: u32,
    pub(crate) segments: u32,
}

fn copies(device: &dyn Device) -> [u64; 3] {
    [0, SEGMENTS_START / 2, (device.size() / SECTOR as u64 - 1) * SECTOR as u64]
}

impl Superblock {
    /// The start of a drive, which holds two of the copies.
    pub const HEAD_BYTES: u64 = SEGMENTS_START;

    /// Chooses an identity and a geometry for `device`; writes nothing.
    pub fn plan(
        device: &dyn Device,
        cluster: Uuid,
        drive: Uuid,
        segment_bytes: Option<u32>,
    ) -> Result<Self, FormatError> {
        // A power of two and a thirty-second: fragments are powers of two, plus their heads.
        let usual = (device.size() / 256).next_power_of_two().clamp(4 << 20, 256 << 20) / 32 * 33;
        let bytes = segment_bytes.map_or(usual, u64::from).next_multiple_of(SECTOR as u64);
        let overhead = SEGMENTS_START + SECTOR as u64;
        let segments = device.size().saturating_sub(overhead) / bytes;
        if segments < SEGMENTS_MIN {
            return Err(FormatError::TooSmall { bytes_min: overhead + SEGMENTS_MIN * bytes });
        }
        let (segment_bytes, segments) = (bytes as u32, segments as u32);
        Ok(Self { cluster, drive, salt: random(), segment_bytes, segments })
    }

    /// Formats the device. The new salt invalidates whatever log it held.
    pub async fn write(&self, device: &dyn Device) -> Result<(), FormatError> {
        let sector = self.encode();
        try_join_all(copies(device).map(|at| device.write(at, sector.clone()))).await?;
        Ok(device.flush().await?)
    }

    /// Zeroes every place that [`Self::read`] looks at, so that the device counts as blank.
    pub async fn erase(device: &dyn Device) -> Result<(), FormatError> {
        let copies = copies(device).map(|at| (at, SECTOR as u64));
        // Other programs' signatures, and their spare copies, lie as deep as this.
        let deep = (0..8).map(|mib| (mib << 20, 1 << 20));
        for (at, len) in telltale_places(device).chain(copies).chain(deep) {
            let mut zeros = Buf::new(len as usize);
            zeros.fill(0);
            device.write(at, zeros.freeze()).await?;
        }
        Ok(device.flush().await?)
    }

    /// Whether a device that begins with these bytes has been formatted, by any version.
    pub fn is_in_head(head: &[u8]) -> bool {
        let copies = [0, SEGMENTS_START as usize / 2];
        copies.into_iter().any(|at| head.get(at..at + SECTOR).and_then(Self::decode).is_some())
    }

    /// Whether, besides, nothing else has been written there since.
    pub fn is_all_of_head(head: &[u8]) -> bool {
        let is_ours =
            |sector: &[u8]| sector.iter().all(|byte| *byte == 0) || Self::decode(sector).is_some();
        let (sectors, _) = head.as_chunks::<SECTOR>();
        sectors.first().is_some_and(|first| Self::decode(first).is_some())
            && sectors.iter().all(|it| is_ours(it))
    }

    /// Like [`Self::read`], for a drive that is not in use. Another program may have taken it over
    /// and left a copy standing, which cannot be told from rot.
    pub async fn read_unless_overwritten(device: &dyn Device) -> Result<Self, IdentifyError> {
        let found = Self::read(device).await?;
        let head = device.read(0, SEGMENTS_START as usize).await?;
        let overwritten = IdentifyError::Overwritten { cluster: found.cluster };
        Self::is_all_of_head(&head).then_some(found).ok_or(overwritten)
    }

    /// Where a copy is missing or damaged.
    pub(crate) async fn bad_copies(&self, device: &dyn Device) -> Vec<u64> {
        let (places, expected) = (copies(device), self.encode());
        let found = join_all(places.map(|at| device.read(at, SECTOR))).await;
        let bad = places
            .into_iter()
            .zip(found)
            .filter(|(_, found)| found.as_ref().ok() != Some(&expected));
        // A drive that was cut short to its last segment has no place for the third copy.
        let end = self.segment_start(self.segments);
        bad.map(|(at, _)| at).filter(|at| !(SEGMENTS_START..end).contains(at)).collect()
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut sector = Buf::new(SECTOR);
        sector.fill(0);
        let mut out = &mut sector[..];
        out.put_slice(MAGIC);
        out.put_u32_le(VERSION);
        out.put_u128(self.cluster.as_u128());
        out.put_u128(self.drive.as_u128());
        out.put_u64_le(self.salt);
        out.put_u32_le(self.segment_bytes);
        out.put_u32_le(self.segments);
        let sum = checksum(&sector[..CHECKSUM_AT]);
        (&mut sector[CHECKSUM_AT..]).put_u64_le(sum);
        sector.freeze()
    }

    /// Finds out what `device` is; writes nothing.
    pub async fn read(device: &dyn Device) -> Result<Self, IdentifyError> {
        if device.size() > SEGMENTS_START {
            let mut unreadable = None;
            for copy in join_all(copies(device).map(|at| device.read(at, SECTOR))).await {
                match copy.map(|sector| Self::decode(&sector)) {
                    Ok(Some(found)) => return found?.fitting(device),
                    Ok(None) => {}
                    Err(error) => unreadable = Some(error),
                }
            }
            if let Some(error) = unreadable {
                return Err(error.into());
            }
        }
        Err(if is_blank(device).await? { IdentifyError::Blank } else { IdentifyError::OtherData })
    }

    fn decode(sector: &[u8]) -> Option<Result<Self, IdentifyError>> {
        let (body, mut sum) = sector.split_at(CHECKSUM_AT);
        let mut input = body.strip_prefix(MAGIC).filter(|_| sum.get_u64_le() == checksum(body))?;
        let version = input.get_u32_le();
        if version != VERSION {
            return Some(Err(IdentifyError::UnknownVersion(version)));
        }
        let found = Self {
            cluster: Uuid::from_u128(input.get_u128()),
            drive: Uuid::from_u128(input.get_u128()),
            salt: input.get_u64_le(),
            segment_bytes: input.get_u32_le(),
            segments: input.get_u32_le(),
        };
        let sane = (4 * SECTOR as u32..=SEGMENT_BYTES_MAX).contains(&found.segment_bytes)
            && found.segment_bytes.is_multiple_of(SECTOR as u32);
        sane.then_some(Ok(found))
    }

    fn fitting(self, device: &dyn Device) -> Result<Self, IdentifyError> {
        let (actual, formatted) = (device.size(), self.segment_start(self.segments));
        if actual < formatted { Err(IdentifyError::Shrunk { actual, formatted }) } else { Ok(self) }
    }

    pub(crate) fn segment_start(&self, segment: u32) -> u64 {
        SEGMENTS_START + u64::from(segment) * u64::from(self.segment_bytes)
    }
}

/// Partition tables, file systems and RAID labels sit near either end; the middle is sampled.
fn telltale_places(device: &dyn Device) -> impl Iterator<Item = (u64, u64)> {
    const SAMPLES: u64 = 64;
    // Whole sectors, since no other can be written.
    let unit = SECTOR as u64;
    let size = device.size() / unit * unit;
    let edge = ((size / 16).min(1 << 20) / unit * unit).max(unit).min(size);
    let samples = (1..SAMPLES).map(move |n| (size / SAMPLES * n / unit * unit, unit.min(size)));
    [(0, edge), (size - edge, edge)].into_iter().chain(samples)
}

async fn is_blank(device: &dyn Device) -> std::io::Result<bool> {
    let reads = telltale_places(device);
    let parts = try_join_all(reads.map(|(at, len)| device.read(at, len as usize))).await?;
    Ok(parts.iter().all(|part| part.iter().fold(0, |all, byte| all | byte) == 0))
}
