//! Names: finding, listing, making, moving and removing them.

mod change;
mod directory;
mod rename;

use std::time::Duration;

use futures_util::future::{join, try_join_all};

pub(crate) use self::change::LINKS_MAX;
pub use self::change::New;
pub use self::rename::Renaming;
use crate::cells::{Cell, Cells, FRESH, Key, give_way};
use crate::local::Local;
use crate::page::{HASH_BITS, Page, Path};
use crate::{Attributes, Entry, Error, FileId, Mount, Result};

pub(crate) const NAME_BYTES_MAX: usize = 255;
const PAGES_AT_ONCE: u64 = 16;
const LOOKUPS_MAX: u32 = 4;
const ATTEMPTS_MAX: u32 = 100;

/// A stretch of a directory, by hash.
#[derive(Default)]
pub struct Listing {
    pub entries: Vec<Entry>,
    /// Where the rest begins.
    pub next: Option<u64>,
}

pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_BYTES_MAX {
        return Err(Error::NameTooLong);
    }
    let is_valid =
        !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
    is_valid.then_some(()).ok_or(Error::Invalid("that is not a file's name"))
}

fn find<'e>(entries: &'e [Entry], hash: u64, name: &[u8]) -> Option<&'e Entry> {
    let at = entries.binary_search_by_key(&hash, |entry| entry.hash).ok()?;
    Some(&entries[at]).filter(|entry| entry.name == name)
}

/// The page that has the hash, with its entries. A page that exists is in charge of its hashes, so
/// the forks above it may come from the cache, however old that is.
async fn descend(
    cells: &Cells,
    (id, hash): (FileId, u64),
    mut read: impl AsyncFnMut(Key) -> Result<Option<Cell>>,
) -> Result<(Key, Cell)> {
    let is_fork = |cell: &Cell| matches!(cell.page(), Ok(Page::Fork));
    let mut key = Key::inode(id);
    loop {
        if !cells.cached(key).and_then(|seen| seen.cell).is_some_and(|cell| is_fork(&cell)) {
            match read(key).await? {
                Some(cell) if is_fork(&cell) => {}
                Some(cell) => return cell.page().map(drop).map(|()| (key, cell)),
                None if key.path == Path::ROOT => return Err(Error::Gone),
                None => {
                    cells.forget(Key { id, path: key.path.parent() });
                    return Err(Error::Moved);
                }
            }
        }
        key.path = (!key.path.is_deepest()).then(|| key.path.toward(hash)).ok_or(Error::Format)?;
    }
}

fn entries_of(cell: &Cell) -> &[Entry] {
    if let Ok(Page::Entries(entries)) = cell.page() { entries } else { &[] }
}

/// Tries again, with the latest, while what is read contradicts itself.
async fn steadily<T>(mut age: Duration, attempt: impl AsyncFn(Duration) -> Result<T>) -> Result<T> {
    let mut attempts = 0;
    loop {
        match attempt(age).await {
            Err(Error::Moved) if attempts == ATTEMPTS_MAX => return Err(Error::Format),
            Err(Error::Moved) => age = FRESH,
            outcome => return outcome,
        }
        give_way(&mut attempts).await;
    }
}

impl Mount {
    async fn page(&self, directory: FileId, hash: u64, age: Duration) -> Result<(Key, Cell)> {
        descend(&self.cells, (directory, hash), async |key| {
            Ok(self.cells.read(key, age).await?.cell)
        })
        .await
    }

    pub async fn lookup(&self, directory: FileId, name: &[u8]) -> Result<Attributes> {
        check_name(name)?;
        let hash = self.cells.hash(name);
        let here = |local: &Local| {
            let id = local.entry(directory, hash, name)?.ok_or(Error::Absent)?.id;
            Ok(self.describe(id, &*local.inode(id)?))
        };
        self.cells
            .here_or_there(here, async || self.lookup_there(directory, hash, name).await)
            .await
    }

    async fn lookup_there(&self, directory: FileId, hash: u64, name: &[u8]) -> Result<Attributes> {
        let id_at = async |age| {
            let (_, page) = self.page(directory, hash, age).await?;
            find(entries_of(&page), hash, name).map(|entry| entry.id).ok_or(Error::Absent)
        };
        let (guess, tries) = (self.guess(directory, hash, name), std::cell::Cell::new(0));
        steadily(self.age_to_open(), async |age| {
            let guessed = async { Some(self.cells.inode(guess?, age).await) };
            let (id, guessed) = join(id_at(age), guessed).await;
            let (id, inode) = match (id?, guessed) {
                (id, Some(inode)) if guess == Some(id) => (id, inode),
                (id, _) => (id, self.cells.inode(id, age).await),
            };
            let inode = inode.map_err(|error| {
                if error == Error::Gone && self.cells.snapshot.is_none() {
                    Error::Moved
                } else {
                    error
                }
            })?;
            let is_elsewhere =
                inode.home.as_ref().is_some_and(|it| it.parent != directory || it.name != name);
            match inode.links {
                // An entry must not lend its directory's writers a file of others.
                _ if self.cells.is_signed && !inode.may_be_at(directory, name) => Err(Error::Moved),
                // It had the name when the page was read, and the next may lose it as fast.
                _ if tries.replace(tries.get() + 1) >= LOOKUPS_MAX => Ok(self.describe(id, &inode)),
                0 => Err(Error::Moved),
                1 if is_elsewhere => Err(Error::Moved),
                _ => Ok(self.describe(id, &inode)),
            }
        })
        .await
    }

    /// What the cache says, so that the inode can be fetched along with the page.
    fn guess(&self, id: FileId, hash: u64, name: &[u8]) -> Option<FileId> {
        let mut path = Path::ROOT;
        loop {
            match self.cells.cached(Key { id, path })?.cell?.page().ok()? {
                Page::Entries(entries) => return find(entries, hash, name).map(|entry| entry.id),
                Page::Fork => path = (!path.is_deepest()).then(|| path.toward(hash))?,
            }
        }
    }

    /// The entries from this hash on. One that is there throughout a listing is listed once.
    pub async fn list(&self, directory: FileId, from: u64) -> Result<Listing> {
        if from >= 1 << HASH_BITS {
            return Ok(Listing::default());
        } else if from == 0 {
            self.want(directory);
        }
        self.cells
            .here_or_there(
                |local| local.list(directory, from),
                async || self.list_there(directory, from).await,
            )
            .await
    }

    async fn list_there(&self, directory: FileId, from: u64) -> Result<Listing> {
        let end = 1 << HASH_BITS;
        let page = async |hash| {
            steadily(self.age_to_open(), async |age| self.page(directory, hash, age).await).await
        };
        let first = page(from).await?;
        // Its neighbours are likely to be as wide.
        let hashes = first.0.path.hashes();
        let guesses = (0..PAGES_AT_ONCE - 1).map_while(|count| {
            (hashes.end - hashes.start).checked_mul(count)?.checked_add(hashes.end)
        });
        let mut pages = try_join_all(guesses.take_while(|hash| *hash < end).map(page)).await?;
        pages.push(first);
        let (mut entries, mut at) = (Vec::new(), from);
        while at < end {
            let known = pages.iter().find(|(key, _)| key.path.hashes().contains(&at)).cloned();
            let (key, cell) = match known {
                Some(known) => known,
                None if pages.iter().any(|(key, _)| key.path.hashes().start > at) => {
                    page(at).await?
                }
                None => break,
            };
            entries.extend(entries_of(&cell).iter().filter(|entry| entry.hash >= at).cloned());
            at = key.path.hashes().end;
            if entries.len() > 4 * PAGES_AT_ONCE as usize * self.cells.tuning.page_entries_max {
                break;
            }
        }
        Ok(Listing { entries, next: (at < end).then_some(at) })
    }

    pub async fn parent(&self, directory: FileId) -> Result<FileId> {
        let inode = self.cells.inode(directory, self.age_to_show()).await?;
        Ok(inode.home.as_ref().map_or(directory, |home| home.parent))
    }
}
