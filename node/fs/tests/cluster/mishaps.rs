//! What befalls a mount at an awkward moment: an absence, a discard, a damaged journal, a busy rival.

use std::time::Duration;

use futures_util::future::join;
use scree_fs::{Error, Event, Kind, Mount, Opener, Options, Presence, Signing, State, Tuning};
use scree_io::sim::{self, Faults, Link};
use scree_io::{Folder, now, sleep, timeout};
use scree_records::Listing;

use crate::common::content;
use crate::laptop::{Laptop, get, make, put};
use crate::site::{KEEP_ALL, Site, any_signing, bytes_of, tuning};

const ME: Opener = Opener(1);
/// Writes of this size are sent on under any tuning, and have arrived after this long.
const SENT_ON_BYTES: usize = 7000;
const A_WHILE: Duration = Duration::from_millis(500);
const PIN_FAMILY: u8 = 159;

fn with_site(test: impl AsyncFn(Site, Mount) + Clone + 'static) {
    with_site_of(|| (tuning(), any_signing()), test);
}

fn with_site_of(
    choose: fn() -> (Tuning, Signing),
    test: impl AsyncFn(Site, Mount) + Clone + 'static,
) {
    sim::for_seeds(3, |seed| {
        let test = test.clone();
        sim::run(seed, async move {
            let (tuning, signing) = choose();
            let site = Site::start_signed((1, 3), tuning, KEEP_ALL, signing, |_, _| {}).await;
            let mount = Mount::new(&site.system().await, Options::default()).await.unwrap();
            test(site, mount).await;
        });
    });
}

/// A damaged file holds up all that it does from now on.
async fn have_refused(laptop: &Laptop) {
    laptop.leave().await;
    laptop.with(async |it| put(&it, "bad", content(1, 900)).await.unwrap()).await;
    for (name, _) in laptop.disk.files().unwrap().iter().filter(|it| it.0.starts_with("data-")) {
        laptop.disk.write(name, 9, b"damage").unwrap();
    }
    laptop.with(async |it| it.go_online().await.unwrap()).await;
    laptop.wait_for(State::Refused).await;
}

async fn refused_laptop(site: &Site) -> Laptop {
    let laptop = Laptop::pinned(site, 0).await;
    have_refused(&laptop).await;
    laptop
}

/// What the status says of a last change that is damaged once `then` is over.
async fn events_after_damage(site: &Site, then: impl AsyncFnOnce(&mut Laptop)) -> Vec<Event> {
    const NAME: &str = "the last change";
    let mut laptop = Laptop::pinned(site, 0).await;
    laptop.leave().await;
    laptop.with(async |it| make(&it, NAME, Kind::File).await.unwrap()).await;
    then(&mut laptop).await;
    laptop.kill(false);
    for (name, size) in laptop.disk.files().unwrap() {
        let data = laptop.disk.read(&name, 0, size as usize).unwrap();
        if let Some(at) = data.windows(NAME.len()).position(|it| it == NAME.as_bytes()) {
            laptop.disk.write(&name, at as u64, b"damage").unwrap();
        }
    }
    laptop.boot(site).await;
    let notes = laptop.machine().mount.status().unwrap().notes;
    notes.iter().map(|note| note.event).collect()
}

#[test]
fn a_file_that_lies_open_through_a_long_absence_keeps_what_it_had_sent_on() {
    for more in [0, SENT_ON_BYTES] {
        with_site(async move |site, there| {
            let id = put(&there, "f", content(1, 14_000)).await.unwrap();
            let laptop = Laptop::pinned(&site, 0).await;
            let begin = async move |it: Mount| {
                let file = it.open(id).await.unwrap().0;
                file.write(ME, None, content(2, SENT_ON_BYTES).into()).await.unwrap();
                sleep(A_WHILE).await;
                file
            };
            let file = laptop.with(begin).await;
            laptop.leave().await;
            // The keeper gives its session up, and the cluster frees its drafts.
            sleep(10 * site.tuning.silence).await;
            laptop.come_back().await;
            let end = async move |_: Mount| {
                file.write(ME, None, content(3, more).into()).await.unwrap();
                sleep(A_WHILE).await;
                file.commit().await
            };
            assert_eq!(laptop.with(end).await, Ok(()));
            let wanted = [content(1, 14_000), content(2, SENT_ON_BYTES), content(3, more)];
            assert_eq!(get(&there, "f").await, Ok(wanted.concat()));
        });
    }
}

#[test]
fn a_file_that_is_renewed_offline_and_again_on_return_keeps_what_it_had_sent_on() {
    with_site(async |site, there| {
        let id = put(&there, "f", "old").await.unwrap();
        let laptop = Laptop::pinned(&site, 0).await;
        let begin = async move |it: Mount| {
            let file = it.open(id).await.unwrap().0;
            file.write(ME, Some(3), content(1, SENT_ON_BYTES).into()).await.unwrap();
            sleep(A_WHILE).await;
            it.go_offline().await.unwrap();
            put(&it, "f", "new").await.and(file.renew().await).unwrap();
            file
        };
        let file = laptop.with(begin).await;
        sleep(10 * site.tuning.silence).await;
        laptop.come_back().await;
        let end = async move |_: Mount| {
            file.renew().await?;
            for number in 2..4 {
                file.write(ME, None, content(number, SENT_ON_BYTES).into()).await?;
                sleep(A_WHILE).await;
            }
            file.commit().await
        };
        assert_eq!(laptop.with(end).await, Ok(()));
        let written = (1..4).flat_map(|number| content(number, SENT_ON_BYTES));
        assert_eq!(get(&there, "f").await, Ok(b"new".iter().copied().chain(written).collect()));
    });
}

#[test]
fn a_commit_that_is_cut_off_keeps_the_drafts_that_a_later_truncation_drops() {
    with_site(async |site, there| {
        let laptop = Laptop::pinned(&site, 0).await;
        let begin = async |it: Mount| {
            let file = it.open(make(&it, "f", Kind::File).await.unwrap()).await.unwrap().0;
            file.write(ME, None, content(1, SENT_ON_BYTES).into()).await.unwrap();
            sleep(A_WHILE).await;
            file
        };
        let file = laptop.with(begin).await;
        laptop.set_link(&site, false);
        let end = async move |_: Mount| {
            let truncate = async {
                sleep(Duration::from_millis(10)).await;
                file.resize(Opener(2), 0).await
            };
            assert_eq!(join(file.commit(), truncate).await, (Ok(()), Ok(())));
        };
        laptop.with(end).await;
        laptop.set_link(&site, true);
        laptop.wait_for(State::Online).await;
        assert_eq!(get(&there, "f").await, Ok(content(1, SENT_ON_BYTES)));
    });
}

#[test]
fn a_file_that_is_closed_offline_gives_up_its_pin_on_return() {
    // The session outlasts the test, and so cannot take the pin with it.
    let choose = || (Tuning { silence: Duration::from_secs(600), ..tuning() }, any_signing());
    with_site_of(choose, async |site, there| {
        let id = put(&there, "f", content(1, 14_000)).await.unwrap();
        let (laptop, client) = (Laptop::pinned(&site, 0).await, site.client()());
        let pins = async || {
            sleep(3 * site.tuning.heartbeat).await;
            Listing::of_locators(&client, PIN_FAMILY, "/native/fs.home/").all().await.unwrap().len()
        };
        let file = laptop.with(async move |it| it.open(id).await.unwrap().0).await;
        laptop.leave().await;
        laptop.with(async move |_| drop(file)).await;
        assert_eq!(pins().await, 1);
        laptop.come_back().await;
        assert_eq!(pins().await, 0);
    });
}

#[test]
fn open_files_neither_show_nor_commit_what_has_been_discarded() {
    with_site(async |site, there| {
        let id = put(&there, "f", "old").await.unwrap();
        let laptop = refused_laptop(&site).await;
        let work = async move |it: Mount| {
            let writer = it.open(id).await.unwrap().0;
            writer.write(ME, Some(0), "new".into()).await.and(writer.commit().await).unwrap();
            let reader = it.open(id).await.unwrap().0;
            it.discard().await.unwrap();
            (writer, reader)
        };
        let (writer, reader) = laptop.with(work).await;
        laptop.wait_for(State::Online).await;
        let check = async move |_: Mount| {
            assert_eq!(bytes_of(&reader).await, Err(Error::Lapsed));
            assert_eq!(writer.write(ME, None, "er".into()).await, Err(Error::Lapsed));
            assert_eq!(writer.commit().await, Err(Error::Lapsed));
        };
        laptop.with(check).await;
        assert_eq!(get(&there, "f").await, Ok(b"old".to_vec()));
    });
}

#[test]
fn a_file_that_was_opened_online_does_not_show_what_it_took_in_before_a_discard() {
    with_site(async |site, there| {
        let id = put(&there, "f", "old").await.unwrap();
        let laptop = Laptop::pinned(&site, 0).await;
        let reader = laptop.with(async move |it| it.open(id).await.unwrap().0).await;
        have_refused(&laptop).await;
        let work = async move |it: Mount| {
            put(&it, "f", "new").await.and(reader.renew().await).unwrap();
            assert_eq!(bytes_of(&reader).await, Ok(b"new".to_vec()));
            it.discard().await.unwrap();
            assert_eq!(bytes_of(&reader).await, Err(Error::Lapsed));
        };
        laptop.with(work).await;
    });
}

#[test]
fn an_append_to_a_shared_file_is_discarded_while_it_is_being_flushed() {
    with_site(async |site, there| {
        let id = put(&there, "f", "old").await.unwrap();
        there.set_shared(id, true).await.unwrap();
        let laptop = refused_laptop(&site).await;
        // Between two attempts to send, a discard need not wait.
        sleep(site.tuning.offline_after / 10).await;
        let work = async move |it: Mount| {
            let file = it.open(id).await.unwrap().0;
            file.write(ME, None, "new".into()).await.unwrap();
            join(file.commit(), it.discard()).await.1.unwrap();
            assert_eq!(bytes_of(&file).await, Err(Error::Lapsed));
        };
        laptop.with(work).await;
        laptop.wait_for(State::Online).await;
        assert_eq!(get(&there, "f").await, Ok(b"old".to_vec()));
    });
}

#[test]
fn damage_to_the_last_change_is_reported_after_a_rest() {
    with_site(async |site, _| {
        let rest = async |_: &mut Laptop| sleep(A_WHILE).await;
        assert_eq!(events_after_damage(&site, rest).await, [Event::Damaged]);
    });
}

#[test]
fn damage_to_the_last_change_is_reported_after_an_unmount() {
    with_site(async |site, _| {
        let unmount =
            async |laptop: &mut Laptop| laptop.with(async |it| it.end().await.unwrap()).await;
        assert_eq!(events_after_damage(&site, unmount).await, [Event::Damaged]);
    });
}

#[test]
fn damage_to_the_last_change_is_reported_after_a_crash_and_a_rest() {
    with_site(async |site, _| {
        let restart = async |laptop: &mut Laptop| {
            laptop.kill(false);
            laptop.boot(&site).await;
            sleep(A_WHILE).await;
        };
        assert_eq!(events_after_damage(&site, restart).await, [Event::Damaged]);
    });
}

#[test]
fn a_long_replay_gets_past_a_mount_that_keeps_changing_its_directories() {
    let choose = || (Tuning { shards: 1, replayed_max: 1024, ..tuning() }, Signing::None);
    with_site_of(choose, async |site, there| {
        let mut directories = Vec::new();
        for number in 0..40 {
            directories.push(make(&there, &format!("d{number}"), Kind::Directory).await.unwrap());
        }
        let laptop = Laptop::pinned(&site, 0).await;
        laptop.leave().await;
        let work = async |it: Mount| {
            for number in 0..40 {
                make(&it, &format!("d{number}/f"), Kind::File).await.unwrap();
            }
        };
        laptop.with(work).await;
        // The other then changes some directory during each transaction, but seldom a given one.
        let slow = Link { delay_max: Duration::from_millis(10), ..Link::default() };
        site.fleet.set_links(laptop.machine().host, slow);
        laptop.with(async |it| it.go_online().await.unwrap()).await;
        let began = now();
        for directory in directories.iter().cycle().take_while(|_| laptop.state() != State::Online)
        {
            assert!(now() - began < Duration::from_secs(10), "the replay never ends");
            let value = Some(format!("{:?}", now() - began).into());
            there
                .set_xattr(*directory, None, "user.busy".into(), value, Presence::Either)
                .await
                .unwrap();
        }
        for number in 0..40 {
            assert_eq!(get(&there, &format!("d{number}/f")).await, Ok(Vec::new()));
        }
    });
}

#[test]
fn a_cached_file_that_has_not_changed_is_opened_without_reading_a_drive() {
    let choose = || (tuning(), [Signing::None, Signing::Signed][sim::below(2) as usize]);
    with_site_of(choose, async |site, there| {
        put(&there, "f", "small").await.and(get(&there, "f").await).unwrap();
        // No pledge is left.
        sleep(A_WHILE).await;
        for drive in &site.fleet.machines[0].drives {
            drive.set_faults(Faults { read_error: 1, ..Faults::default() });
        }
        let found = timeout(A_WHILE, get(&there, "f")).await;
        assert_eq!(found.ok(), Some(Ok(b"small".to_vec())));
    });
}
