//! Who may write and read a signed file system, when the nodes are honest.

use std::time::Duration;

use scree_fs::{
    Error, FileId, Keys, Kind, Mount, Options, Presence, Renaming, Result, Signing, Time, Tuning,
};
use scree_io::{sim, sleep, wall_clock};
use scree_net::SecretKey;
use scree_records::Error::Denied;
use scree_records::{Batch, Change, Denial, Listing, Name, Record};

use crate::common::content;
use crate::laptop::{brief, get, history, make, place, put, remove, rename, view};
use crate::site::{KEEP_ALL, Site, owner, tuning};

pub fn user(number: u8) -> SecretKey {
    SecretKey::from_seed([10 + number; 32])
}

pub fn in_seconds(seconds: u64) -> Time {
    (wall_clock() + Duration::from_secs(seconds)).into()
}

/// It knows only the owner's public key.
pub async fn mount_as(
    site: &Site,
    identity: Option<SecretKey>,
    is_heedless: bool,
) -> Result<Mount> {
    let system = site.system_for(
        Keys { identity, owner: Some(owner().public()) },
        Tuning { is_heedless, ..site.tuning },
    );
    Mount::new(&system.await, Options::default()).await
}

pub async fn grant(boss: &Mount, holder: u8, path: &str, seconds: u64) {
    let directory = boss.resolve(path.as_bytes()).await.unwrap();
    boss.grant(user(holder).public(), directory, in_seconds(seconds)).await.unwrap();
}

fn with_site(signing: Signing, test: impl AsyncFn(Site, Mount) + Clone + 'static) {
    sim::for_seeds(2, |seed| {
        let test = test.clone();
        sim::run(seed, async move {
            let site = Site::start_signed((1, 3), tuning(), KEEP_ALL, signing, |_, _| {}).await;
            let boss = Mount::new(&site.system().await, Options::default()).await.unwrap();
            for path in ["a", "a/in", "b"] {
                make(&boss, path, Kind::Directory).await.unwrap();
                put(&boss, &format!("{path}/f"), "first").await.unwrap();
            }
            test(site, boss).await;
        });
    });
}

#[test]
fn a_certificate_is_for_a_subtree_with_all_that_it_had() {
    with_site(Signing::Signed, async |site, boss| {
        let (ann, bob) = (
            mount_as(&site, Some(user(0)), false).await.unwrap(),
            mount_as(&site, Some(user(1)), false).await.unwrap(),
        );
        assert_eq!(put(&ann, "a/f", "x").await, Err(Error::NotGranted));
        // Which of two nested directories is granted first does not matter.
        let mut grants = [(0, "a"), (1, "a/in")];
        grants.rotate_left(sim::below(2) as usize);
        for (holder, path) in grants {
            grant(&boss, holder, path, 3600).await;
        }
        for number in 0..6 {
            put(&bob, &format!("a/in/{number}"), content(number, 5000)).await.unwrap();
        }
        for (mount, path, is_allowed) in [
            (&ann, "a/f", true),
            (&ann, "a/in/f", true),
            (&ann, "a/in/0", true),
            (&bob, "a/in/f", true),
            (&bob, "a/f", false),
            (&bob, "a/new", false),
            (&ann, "b/f", false),
            (&ann, "new", false),
        ] {
            assert_eq!(
                put(mount, path, "second").await.err(),
                (!is_allowed).then_some(Error::NotGranted),
                "{path}"
            );
        }
        assert_eq!(rename(&ann, "a", "c", Renaming::Refuse).await, Err(Error::NotGranted));
        assert_eq!(rename(&boss, "a/in/f", "b/g", Renaming::Refuse).await, Err(Error::OtherRealm));
        let (directory, name) = place(&boss, "a/link").await.unwrap();
        assert_eq!(
            boss.link(boss.resolve(b"b/f").await.unwrap(), directory, name).await,
            Err(Error::OtherRealm)
        );
        rename(&boss, "a", "b/a", Renaming::Refuse)
            .await
            .and(put(&bob, "b/a/in/f", "third").await)
            .unwrap();
        assert_eq!(
            ann.grant(user(2).public(), FileId::ROOT, in_seconds(9)).await,
            Err(Error::NotOwner)
        );
        let reader = mount_as(&site, None, false).await.unwrap();
        assert_eq!(view(&reader).await, view(&boss).await);
        assert_eq!(get(&reader, "b/a/in/5").await, Ok(content(5, 5000)));
    });
}

#[test]
fn what_was_written_in_time_stays_valid() {
    with_site(Signing::Signed, async |site, boss| {
        grant(&boss, 0, "a", 5).await;
        let ann = mount_as(&site, Some(user(0)), false).await.unwrap();
        let id = put(&ann, "a/f", "second").await.and(put(&ann, "a/f", "third").await).unwrap();
        sleep(Duration::from_secs(6)).await;
        assert_eq!(put(&ann, "a/f", "late").await, Err(Error::GrantExpired));
        let reader = mount_as(&site, None, false).await.unwrap();
        assert_eq!(history(&reader, id).await.unwrap(), [&b"third"[..], b"second", b"first"]);
        grant(&boss, 0, "a", 5).await;
        put(&ann, "a/f", "fourth").await.unwrap();
    });
}

#[test]
fn nodes_refuse_a_certificate_that_is_missing_expired_or_for_another_subtree() {
    with_site(Signing::Signed, async |site, boss| {
        grant(&boss, 1, "a", 2).await;
        grant(&boss, 2, "b", 3600).await;
        let before = view(&boss).await;
        for (holder, denial) in
            [(0, Denial::Unsigned), (1, Denial::CertificateExpired), (2, Denial::Uncertified)]
        {
            let cheat = mount_as(&site, Some(user(holder)), true).await.unwrap();
            sleep(Duration::from_secs(2)).await;
            let outcomes = [
                put(&cheat, "a/f", "x").await,
                make(&cheat, "a/new", Kind::Directory).await,
                remove(&cheat, "a/f").await,
            ];
            assert_eq!(outcomes, [Err(Error::Records(Denied(denial))); 3]);
        }
        assert_eq!(view(&boss).await, before);
    });
}

#[test]
fn a_token_alone_cannot_delete_replace_or_set_back_what_is_signed() {
    with_site(Signing::Signed, async |site, boss| {
        let client = site.client()();
        let records = async || {
            let mut all = Vec::new();
            for family in [128, 150, 153, 154, 156, 157, 158] {
                for line in
                    Listing::of_locators(&client, family, "/native/fs.home/").all().await.unwrap()
                {
                    let name = Name::new(family, line.suffix);
                    let (_, record) = client.get(&line.locator, &name).await.unwrap().unwrap();
                    all.push((line.locator, name, record));
                }
            }
            all
        };
        let (old, system) = (records().await, site.system().await);
        system.take_snapshot("then").await.unwrap();
        put(&boss, "a/f", content(1, 9000)).await.and(remove(&boss, "b/f").await).unwrap();
        let (new, mut changes) = (records().await, Vec::new());
        assert!(
            [154, 156, 157, 158].iter().all(|family| new.iter().any(|it| it.1.family == *family))
        );
        for (locator, name, record) in new.iter().cloned() {
            let other = Record { value: [&record.value[..], b"x"].concat().into(), ..record };
            changes.extend(
                [Change::Delete(name.clone()), Change::Put(name, other)]
                    .map(|it| (locator.clone(), it)),
            );
        }
        changes.extend(
            old.into_iter()
                .filter(|it| !new.contains(it))
                .map(|it| (it.0, Change::Put(it.1, it.2))),
        );
        for (locator, change) in changes {
            let batch = Batch { locator, conditions: Vec::new(), changes: vec![change.clone()] };
            assert_eq!(client.commit(batch).await, Err(Denied(Denial::Unsigned)), "{change:?}");
        }
        let stranger =
            site.system_for(Keys { identity: Some(user(0)), owner: None }, site.tuning).await;
        assert_eq!(stranger.delete_snapshot("then").await, Err(Error::NotOwner));
        assert_eq!(stranger.delete().await, Err(Error::Records(Denied(Denial::Unsigned))));
        assert_eq!(
            Mount::new(&stranger, Options::default()).await.err(),
            Some(Error::UnknownOwner(owner().public()))
        );
        let then =
            Mount::new(&system, Options { snapshot: Some("then".into()), ..Options::default() })
                .await
                .unwrap();
        assert_eq!(
            brief(&view(&then).await.unwrap()),
            "a/ a/f=first a/in/ a/in/f=first b/ b/f=first"
        );
    });
}

#[test]
fn a_file_system_that_is_not_signed_by_the_expected_key_is_refused() {
    with_site(Signing::None, async |site, _| {
        assert_eq!(
            mount_as(&site, None, false).await.err(),
            Some(Error::OtherOwner(owner().public()))
        );
    });
}

#[test]
fn only_named_keys_decrypt_and_no_drive_has_a_name_or_a_byte_in_the_clear() {
    for signing in [Signing::Signed, Signing::Encrypted] {
        with_site(signing, async move |site, boss| {
            let words = ["name", "small", "large", "gone", "label", "value"]
                .map(|it| format!("secret-{it}-7f3a"));
            let id = put(&boss, &words[0], &words[1]).await.unwrap();
            // Noise keeps the nodes from compressing it.
            put(
                &boss,
                "b/large",
                [content(1, 1500), words[2].clone().into(), content(2, 1500)].concat(),
            )
            .await
            .unwrap();
            put(&boss, &words[3], "").await.and(remove(&boss, &words[3]).await).unwrap();
            boss.set_xattr(
                id,
                None,
                words[4].clone().into(),
                Some(words[5].clone().into()),
                Presence::Either,
            )
            .await
            .unwrap();
            let drives = site.fleet.machines[0]
                .drives
                .iter()
                .map(|drive| drive.contents(0..crate::fleet::DRIVE_BYTES as u64));
            let stored = Vec::from_iter(drives).concat();
            let is_stored =
                |word: &String| stored.windows(word.len()).any(|it| it == word.as_bytes());
            assert_eq!(words.each_ref().map(is_stored), [signing == Signing::Signed; 6]);
            if signing == Signing::Encrypted {
                for identity in [None, Some(user(0))] {
                    assert_eq!(mount_as(&site, identity, false).await.err(), Some(Error::NoReader));
                }
                boss.grant_reading(user(0).public()).await.unwrap();
            }
            let reader = mount_as(&site, Some(user(0)), false).await.unwrap();
            assert_eq!(view(&reader).await, view(&boss).await);
            assert_eq!(reader.xattr(id, None, words[4].as_bytes()).await.unwrap(), words[5]);
            assert_eq!(reader.deleted(FileId::ROOT).await.unwrap()[0].0, words[3]);
            assert_eq!(put(&reader, "new", "").await, Err(Error::NotGranted));
        });
    }
}
