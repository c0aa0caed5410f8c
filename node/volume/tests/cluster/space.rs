//! Space coming back, full pools, and what commands refuse.

use std::time::Duration;

use scree_io::sim::{self, below};
use scree_io::sleep;
use scree_volume::diff::Flaw;
use scree_volume::{BLOCK, Error, Image, Shape, Tuning, Volumes};

use crate::common::content;
use crate::site::{Site, cold, export, import, read_all, tuning};

const REST: Duration = Duration::from_secs(15);

/// Leaves of 64 blocks, for 64 MiB.
fn larger() -> Tuning {
    let shape = Shape { leaf_bits: 18, fan_bits: 4, top_level: 2 };
    let (fold_bytes, run_bytes_max, push_bytes_min) = (20 * BLOCK, 16 * BLOCK, 4 * BLOCK);
    Tuning { shape, fold_bytes, run_bytes_max, push_bytes_min, runs_per_page_max: 32, ..tuning() }
}

fn scenario(tuning: fn() -> Tuning, play: impl AsyncFn(&Site, Volumes) + Copy + 'static) {
    sim::for_seeds(2, |seed| {
        sim::run(seed, async move {
            let site = std::rc::Rc::new(Site::start(1, 3, tuning(), |_| ()).await);
            let inside = site.clone();
            site.on(0, async move |volumes| play(&inside, volumes).await).await.unwrap();
        });
    });
}

async fn write(image: &Image, model: &mut [u8], offset: u64, len: u64) -> Result<(), Error> {
    let data = content(scree_io::random() >> 32, len as usize);
    image.write(offset, data.clone().into()).await?;
    model[offset as usize..][..data.len()].copy_from_slice(&data);
    Ok(())
}

async fn filled(volumes: &Volumes, name: &str, size: u64) -> (Image, Vec<u8>) {
    volumes.create(name, size, &cold()).await.unwrap();
    let (image, mut model) = (volumes.attach(name).await.unwrap(), vec![0; size as usize]);
    write(&image, &mut model, 0, size).await.unwrap();
    (image, model)
}

#[test]
fn overwritten_space_comes_back_and_a_clone_shares_until_it_is_flattened() {
    scenario(larger, async |site, volumes| {
        let (image, mut model) = filled(&volumes, "a", 256 * BLOCK).await;
        sleep(REST).await;
        let once = site.chunk_bytes();
        // Twice what the drives hold.
        for _ in 0..5000 {
            write(&image, &mut model, below(256) * BLOCK, BLOCK).await.unwrap();
        }
        volumes.snapshot("a", "brief").await.unwrap();
        write(&image, &mut model, 0, 100 * BLOCK).await.unwrap();
        volumes.delete_snapshot("a", "brief").await.unwrap();
        sleep(REST).await;
        let overwritten = site.chunk_bytes();
        assert!((once..once * 3 / 2).contains(&overwritten), "{overwritten} after {once}");

        volumes.snapshot("a", "s").await.unwrap();
        volumes.clone_snapshot("a", "s", "b", false).await.unwrap();
        let (clone, mut cloned) = (volumes.attach("b").await.unwrap(), model.clone());
        for leaf in 0..4 {
            write(&clone, &mut cloned, leaf * 64 * BLOCK, 4 * BLOCK).await.unwrap();
        }
        sleep(REST).await;
        assert!(
            site.chunk_bytes() < overwritten + once / 5,
            "{} after {overwritten}",
            site.chunk_bytes()
        );
        volumes.flatten("b").await.unwrap();
        sleep(REST).await;
        assert!(site.chunk_bytes() >= overwritten + once * 9 / 10);
        let info = volumes.info("b").await.unwrap();
        assert_eq!((info.flattening, info.clone_of), (false, None));
        assert!(
            read_all(&image).await.unwrap() == model && read_all(&clone).await.unwrap() == cloned
        );
    });
}

#[test]
fn a_full_pool_refuses_writes_takes_trims_and_goes_on() {
    scenario(larger, async |_, volumes| {
        volumes.create("a", 16 << 20, &cold()).await.unwrap();
        let (mut image, mut model) = (volumes.attach("a").await.unwrap(), vec![0; 16 << 20]);
        // Straight to chunks, and through the journal.
        for len in [16 * BLOCK, 3 * BLOCK] {
            let mut end = 0;
            while let outcome = write(&image, &mut model, end, len).await
                && outcome.as_ref().is_ok()
            {
                end += len;
            }
            assert!(end > 4 << 20, "it took only {end} bytes");
            assert!(write(&image, &mut model, end, 64 * BLOCK).await.unwrap_err().is_full());
            // A fold that sets a page's bit, which making room clears, is no progress to wait for.
            image.zero(15 << 20..(15 << 20) + BLOCK).await.unwrap();
            for at in (0..20).map(|it| (14 << 20) + it * BLOCK) {
                assert!(
                    write(&image, &mut model, at, BLOCK).await.err().is_none_or(|it| it.is_full())
                );
            }
            image.close().await;
            image = volumes.attach("a").await.unwrap();
            // No run is left without data, so each has to be cleaned.
            for at in (0..end).step_by(4 * BLOCK as usize) {
                image.zero(at..at + 3 * BLOCK).await.unwrap();
                model[at as usize..][..3 * BLOCK as usize].fill(0);
            }
            sleep(REST).await;
            for at in (end..end + (1 << 20)).step_by(len as usize) {
                write(&image, &mut model, at, len).await.unwrap();
            }
            assert!(read_all(&image).await.unwrap() == model);
            image.zero(0..image.size()).await.unwrap();
            model.fill(0);
        }
    });
}

#[test]
fn commands_refuse_what_would_lose_data() {
    scenario(tuning, async |_, volumes| {
        let (image, mut model) = filled(&volumes, "a", 10 * BLOCK).await;
        volumes.snapshot("a", "one").await.unwrap();
        let attached = Err(Error::Attached("node0".into()));
        assert_eq!(volumes.delete("a").await, attached);
        assert_eq!(volumes.roll_back("a", "one").await, attached);
        assert_eq!(volumes.resize("a", BLOCK, true).await, attached);
        assert_eq!(volumes.resize("a", BLOCK, false).await, Err(Error::WouldShrink));
        assert_eq!(volumes.create("a", BLOCK, &cold()).await, Err(Error::Exists));
        assert_eq!(volumes.snapshot("a", "one").await, Err(Error::SnapshotExists));
        let one = volumes.open_snapshot("a", "one").await.unwrap();
        assert_eq!(one.zero(0..1).await, Err(Error::ReadOnly));

        write(&image, &mut model, 5, 10).await.unwrap();
        volumes.snapshot("a", "two").await.unwrap();
        let whole = export(&volumes, "a", None, Some("one")).await.unwrap();
        let diff = export(&volumes, "a", Some("one"), Some("two")).await.unwrap();
        assert!((4096..4300).contains(&diff.len()));
        assert_eq!(import(&volumes, "a", &whole, true).await, Err(Error::Exists));
        assert_eq!(import(&volumes, "b", &diff, true).await, Err(Error::Absent));
        filled(&volumes, "namesake", 10 * BLOCK).await.0.close().await;
        volumes.snapshot("namesake", "one").await.unwrap();
        assert_eq!(
            import(&volumes, "namesake", &diff, true).await,
            Err(Flaw::OtherBase("one".into()).into())
        );

        import(&volumes, "b", &whole, false).await.unwrap();
        let copy = volumes.attach("b").await.unwrap();
        assert_eq!(import(&volumes, "b", &diff, false).await, attached);
        copy.write(9 * BLOCK, "x".into()).await.unwrap();
        copy.close().await;
        assert_eq!(
            import(&volumes, "b", &diff, false).await,
            Err(Flaw::Diverged("one".into()).into())
        );
        import(&volumes, "b", &diff, true).await.unwrap();
        assert!(read_all(&volumes.attach("b").await.unwrap()).await.unwrap() == model);

        // One that is deleted while it is open gives errors, never other bytes.
        let late = volumes.open_snapshot("a", "one").await.unwrap();
        volumes.delete_snapshot("a", "one").await.unwrap();
        volumes.snapshot("a", "one").await.unwrap();
        assert_eq!(read_all(&late).await, Err(Error::NoSnapshot));
    });
}

#[test]
fn a_flattened_clone_does_not_fall_back_on_an_older_page_of_its_origin() {
    scenario(larger, async |_, volumes| {
        let (origin, mut model) = filled(&volumes, "a", 128 * BLOCK).await;
        volumes.snapshot("a", "full").await.unwrap();
        origin.zero(0..64 * BLOCK).await.unwrap();
        model[..64 * BLOCK as usize].fill(0);
        volumes.snapshot("a", "trimmed").await.unwrap();
        origin.write(0, content(1, 8 * BLOCK as usize).into()).await.unwrap();
        volumes.clone_snapshot("a", "trimmed", "b", false).await.unwrap();
        let clone = volumes.attach("b").await.unwrap();
        volumes.flatten("b").await.unwrap();
        volumes.delete_snapshot("a", "trimmed").await.unwrap();
        sleep(REST).await;
        write(&clone, &mut model, 0, 8 * BLOCK).await.unwrap();
        sleep(REST).await;
        assert!(read_all(&clone).await.unwrap() == model);
    });
}

#[test]
fn what_a_clone_still_uses_is_not_copied_until_the_clone_is_gone() {
    scenario(larger, async |site, volumes| {
        let (origin, _) = filled(&volumes, "a", 256 * BLOCK).await;
        volumes.snapshot("a", "s").await.unwrap();
        volumes.clone_snapshot("a", "s", "b", false).await.unwrap();
        volumes.delete_snapshot("a", "s").await.unwrap();
        sleep(REST).await;
        let once = site.chunk_bytes();
        for at in (0..256).step_by(2) {
            origin.zero(at * BLOCK..(at + 1) * BLOCK).await.unwrap();
        }
        sleep(REST).await;
        assert_eq!(site.chunk_bytes(), once);
        volumes.delete("b").await.unwrap();
        sleep(REST).await;
        assert!(site.chunk_bytes() < once * 2 / 3, "{} of {once}", site.chunk_bytes());
    });
}
