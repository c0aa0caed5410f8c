//! A machine whose mount has a disk to keep things on, and ways to use a mount by paths.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use scree_fs::{Cache, Error, FileId, Kind, Mount, New, Opener, Options, Renaming, Result, State};
use scree_io::sim::{Link, SimFolder};
use scree_io::{now, random, sleep};

use crate::fleet::CUT;
use crate::site::{Machine, Site, bytes_of};

pub struct Laptop {
    number: usize,
    pub disk: SimFolder,
    pub cache_bytes: u64,
    machine: Option<Machine>,
}

/// By path: the id, and a regular file's contents.
pub type View = BTreeMap<String, (FileId, Option<Result<Vec<u8>>>)>;

impl Laptop {
    pub async fn start(site: &Site, number: usize, cache_bytes: u64) -> Self {
        let mut this = Self { number, disk: SimFolder::default(), cache_bytes, machine: None };
        this.boot(site).await;
        this
    }

    /// With all of the file system pinned.
    pub async fn pinned(site: &Site, number: usize) -> Self {
        let this = Self::start(site, number, 1 << 30).await;
        this.with(async |it| it.pin(FileId::ROOT).await.unwrap()).await;
        this
    }

    pub async fn boot(&mut self, site: &Site) {
        let cache = Some(Cache { folder: Rc::new(self.disk.clone()), bytes_max: self.cache_bytes });
        self.machine =
            Some(site.machine(self.number, Options { cache, ..Options::default() }).await);
    }

    pub fn kill(&mut self, cuts_power: bool) {
        let Machine { process, mount, .. } = self.machine.take().unwrap();
        // Nothing of it may get to say goodbye.
        process.spawn(async move {
            let _held = mount;
            sleep(Duration::MAX).await;
        });
        process.kill();
        if cuts_power {
            self.disk.power_cut();
        }
    }

    pub fn machine(&self) -> &Machine {
        self.machine.as_ref().unwrap()
    }

    pub async fn with<T: 'static>(&self, work: impl AsyncFnOnce(Mount) -> T + 'static) -> T {
        self.machine().run(work).await.unwrap()
    }

    pub fn state(&self) -> State {
        self.machine().mount.state().0
    }

    pub fn set_link(&self, site: &Site, is_up: bool) {
        site.fleet.set_links(self.machine().host, if is_up { Link::default() } else { CUT });
    }

    pub async fn wait_for(&self, state: State) {
        let began = now();
        while self.state() != state {
            assert!(now() - began < Duration::from_secs(60), "{:?}", self.machine().mount.status());
            sleep(Duration::from_millis(5) + (now() - began) / 16).await;
        }
    }

    pub async fn leave(&self) {
        self.with(async |it| it.go_offline().await.unwrap()).await;
    }

    pub async fn come_back(&self) {
        self.with(async |it| it.go_online().await.unwrap()).await;
        self.wait_for(State::Online).await;
    }

    pub async fn view(&self) -> View {
        self.with(async |it| view(&it).await.unwrap()).await
    }
}

pub async fn place<'p>(mount: &Mount, path: &'p str) -> Result<(FileId, &'p [u8])> {
    let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
    Ok((mount.resolve(directory.as_bytes()).await?, name.as_bytes()))
}

pub async fn make(mount: &Mount, path: &str, kind: Kind) -> Result<FileId> {
    let (directory, name) = place(mount, path).await?;
    Ok(mount.create(directory, name, &New::of(kind)).await?.id)
}

/// It makes the file if need be.
pub async fn put(mount: &Mount, path: &str, data: impl AsRef<[u8]>) -> Result<FileId> {
    let id = match mount.resolve(path.as_bytes()).await {
        Err(Error::Absent) => make(mount, path, Kind::File).await?,
        id => id?,
    };
    let (file, opener) = (mount.open(id).await?.0, Opener(random()));
    file.resize(opener, 0).await?;
    file.write(opener, Some(0), data.as_ref().to_vec().into()).await?;
    file.commit().await.map(|()| id)
}

pub async fn get(mount: &Mount, path: &str) -> Result<Vec<u8>> {
    bytes_of(&mount.open(mount.resolve(path.as_bytes()).await?).await?.0).await
}

pub async fn remove(mount: &Mount, path: &str) -> Result<FileId> {
    let (directory, name) = place(mount, path).await?;
    let is_directory = mount.lookup(directory, name).await?.kind == Kind::Directory;
    mount.remove(directory, name, is_directory, 0).await
}

pub async fn rename(mount: &Mount, from: &str, to: &str, how: Renaming) -> Result<Vec<FileId>> {
    mount.rename(place(mount, from).await?, place(mount, to).await?, how, 0).await
}

/// The present one first.
pub async fn history(mount: &Mount, id: FileId) -> Result<Vec<Vec<u8>>> {
    let mut all = Vec::new();
    for version in mount.versions(id).await? {
        all.push(bytes_of(&mount.open_version(id, version.id).await?).await?);
    }
    Ok(all)
}

/// A directory that is not cached shows as empty.
pub async fn view(mount: &Mount) -> Result<View> {
    let (mut view, mut pending) = (View::new(), vec![(String::new(), FileId::ROOT)]);
    while let Some((lead, directory)) = pending.pop() {
        let mut next = Some(0);
        while let Some(from) = next {
            let listing = match mount.list(directory, from).await {
                Err(Error::Uncached) => break,
                listing => listing?,
            };
            next = listing.next;
            for entry in listing.entries {
                let path = format!("{lead}{}", str::from_utf8(&entry.name).unwrap());
                let contents = match entry.kind {
                    Kind::File => {
                        Some(async { bytes_of(&mount.open(entry.id).await?.0).await }.await)
                    }
                    _ => None,
                };
                if entry.kind == Kind::Directory && view.values().all(|(id, _)| *id != entry.id) {
                    pending.push((format!("{path}/"), entry.id));
                }
                view.insert(path, (entry.id, contents));
            }
        }
    }
    Ok(view)
}

/// As `a/ a/f=text`.
pub fn brief(view: &View) -> String {
    let word = |(path, (_, contents)): (&String, &(_, Option<Result<Vec<u8>>>))| match contents {
        Some(Ok(data)) if data.len() < 30 => format!("{path}={}", data.escape_ascii()),
        Some(Ok(data)) => format!("{path}:{}#{:x}", data.len(), scree_codec::checksum(data) >> 48),
        Some(Err(error)) => format!("{path}!{error:?}"),
        None => format!("{path}/"),
    };
    Vec::from_iter(view.iter().map(word)).join(" ")
}
