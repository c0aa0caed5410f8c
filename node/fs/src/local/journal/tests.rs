use scree_io::sim::{self, SimFolder, below, one_in};

use super::*;

type Model = BTreeMap<Vec<u8>, (Bytes, Vec<u128>)>;

const SEGMENT_BYTES: usize = 2048;

async fn open(folder: &SimFolder) -> (Journal, u64) {
    let (journal, lost) = Journal::open(Rc::new(folder.clone()), SEGMENT_BYTES).await.unwrap();
    journal.prepare().await.unwrap();
    (journal, lost)
}

fn bytes_of(id: u128) -> Vec<u8> {
    (0..id as usize % 40_000).map(|at| ((at as u128 * id) >> 7) as u8).chain([1]).collect()
}

fn contents(journal: &Journal) -> Model {
    let entry = |key: Box<[u8]>| {
        let needs = journal.state.borrow().index[&key].needs.to_vec();
        for blob in &needs {
            assert_eq!(blob.read_all().map(|it| it.concat()).ok(), Some(bytes_of(blob.id)));
        }
        (
            key.to_vec(),
            (journal.get(&key).unwrap().unwrap(), needs.iter().map(|it| it.id).collect()),
        )
    };
    journal.keys(&[]).into_iter().map(entry).collect()
}

fn put(key: u8, value: &'static str) -> Vec<Item> {
    vec![Item { key: vec![key], value: Some(value.into()), needs: Vec::new() }]
}

/// Whether each restart has found one of the states since the last flush.
async fn survives(folder: SimFolder) -> bool {
    let (mut journal, mut states) = (open(&folder).await.0, vec![Model::new()]);
    for _ in 0..150 {
        let (mut next, mut items, mut blobs) =
            (states[states.len() - 1].clone(), Vec::new(), Vec::new());
        for _ in 0..=below(3) {
            let (key, needs) =
                (vec![below(12) as u8], Vec::from_iter(one_in(9).then(|| random().into())));
            for id in &needs {
                let data = bytes_of(*id);
                let (front, back) = data.split_at(below(data.len() as u64) as usize);
                blobs.push(journal.blobs.put(*id, &[front, back]).await.unwrap());
            }
            let value =
                (!one_in(4)).then(|| Bytes::from(vec![random() as u8; below(300) as usize]));
            match &value {
                Some(value) => next.insert(key.clone(), (value.clone(), needs.clone())),
                None => next.remove(&key),
            };
            items.push(Item { key, value, needs });
        }
        journal.write(items, one_in(2)).unwrap();
        drop(blobs);
        states.push(next);
        match below(12) {
            0..=2 => {
                journal.flush().await.map(|()| drop(states.drain(..states.len() - 1))).unwrap()
            }
            3 | 4 => {
                let limit = std::time::Duration::from_micros(below(3000));
                scree_io::timeout(limit, journal.clean()).await.unwrap_or(Ok(())).unwrap();
                if one_in(2) {
                    continue;
                }
                drop(journal);
                if one_in(3) {
                    states.drain(..states.len() - 1);
                } else {
                    folder.power_cut();
                }
                let Ok((reopened, 0)) = Journal::open(Rc::new(folder.clone()), SEGMENT_BYTES).await
                else {
                    return false;
                };
                let values = |it: &Model| {
                    Vec::from_iter(it.iter().map(|(key, it)| (key.clone(), it.0.clone())))
                };
                let found = reopened
                    .keys(&[])
                    .into_iter()
                    .map(|key| (key.to_vec(), reopened.get(&key).unwrap().unwrap()));
                let found = Vec::from_iter(found);
                if states.iter().all(|state| values(state) != found) {
                    return false;
                }
                journal = reopened;
                assert!(states.contains(&contents(&journal)));
                states = vec![contents(&journal)];
            }
            _ => {}
        }
    }
    journal.clean().await.and(journal.flush().await).unwrap();
    assert!(folder.bytes() as u64 <= journal.bytes() + 5 * SEGMENT_BYTES as u64);
    true
}

#[test]
fn a_restart_finds_whole_frames_and_all_that_were_flushed() {
    sim::for_seeds(200, |seed| assert!(sim::run(seed, survives(SimFolder::default()))));
}

#[test]
fn a_missing_flush_is_caught() {
    sim::run(1, async {
        let folder = SimFolder::default();
        let (journal, _) = open(&folder).await;
        folder.ignore_flushes();
        for key in 0..50 {
            journal.write(put(key, "value"), true).and(journal.flush().await).unwrap();
        }
        folder.power_cut();
        assert!(open(&folder).await.0.keys(&[]).len() < 50);
    });
}

#[test]
fn damage_is_reported_and_what_follows_it_is_kept() {
    sim::run(1, async {
        let folder = SimFolder::default();
        let (journal, _) = open(&folder).await;
        for key in 0..3 {
            journal.write(put(key, "value"), true).and(journal.flush().await).unwrap();
        }
        journal.write(put(3, "last"), true).and(journal.vouch().await).unwrap();
        for key in [1, 3] {
            let offset = journal.state.borrow().index[&[key][..]].offset;
            folder.write(&segment_name(0), offset.into(), b"V").unwrap();
        }
        assert_eq!(journal.get(&[1]), Err(Error::CacheDamaged));
        let (journal, lost) = open(&folder).await;
        assert_eq!((lost, journal.keys(&[])), (2, vec![[0].into(), [2].into()]));

        let blob = journal.blobs.put(39_000, &[&bytes_of(39_000)]).await.unwrap();
        folder.write(&format!("data-{:032x}", 39_000), 20_000, b"x").unwrap();
        assert_eq!(blob.read(5..16_000).unwrap().concat(), bytes_of(39_000)[5..16_000]);
        assert_eq!(
            (blob.read(5..17_000), journal.blobs.whole(39_000).is_some()),
            (Err(Error::CacheDamaged), false)
        );
    });
}

#[test]
fn a_full_disk_refuses_new_changes_and_still_takes_deletions() {
    sim::run(1, async {
        let folder = SimFolder::default();
        let (journal, _) = open(&folder).await;
        folder.limit(Some(1500));
        let taken = (0..).take_while(|key| journal.write(put(*key, "value"), true).is_ok()).count();
        assert_eq!(journal.write(put(200, "value"), true), Err(Error::CacheFull));
        journal.write(vec![Item { key: vec![0], value: None, needs: Vec::new() }], false).unwrap();
        assert_eq!(open(&folder).await.0.keys(&[]).len(), taken - 1);
    });
}

#[test]
fn other_formats_and_other_files_are_refused() {
    sim::run(1, async {
        for (name, text, word) in [
            (FORMAT, "scree journal 2 00\n", "this release"),
            (FORMAT, &format_text(7).replace("007 ", "009 "), "damaged"),
            ("thesis.txt", "", "other files"),
        ] {
            let folder = SimFolder::default();
            folder.write(name, 0, text.as_bytes()).unwrap();
            let refusal = Journal::open(Rc::new(folder), SEGMENT_BYTES).await.err().unwrap();
            assert!(refusal.to_string().contains(word), "{refusal}");
        }
    });
}

#[test]
fn fuzzed_frames_are_refused() {
    sim::fuzz(|| {
        let sound = frame::encode(7, 1, 0, &put(1, "value"));
        let changed = sim::mutated(&sound);
        assert_eq!(
            frame::scan(7, &changed).count(),
            changed.windows(sound.len()).filter(|it| *it == sound).count()
        );
    });
}
