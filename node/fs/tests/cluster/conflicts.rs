//! What becomes of changes that two mounts have made offline, whichever comes back first.

use std::time::Duration;

use scree_fs::{Event, Kind, Mount, Options, Renaming, Retention};
use scree_io::{sim, sleep};

use crate::laptop::{Laptop, brief, history, make, place, put, remove, rename, view};
use crate::site::{KEEP_ALL, KEEP_NOTHING, Site, tuning};

/// Commands with semicolons between them.
async fn act(mount: Mount, script: &'static str) {
    for command in script.split(';').filter(|it| !it.is_empty()) {
        let outcome = match Vec::from_iter(command.split_whitespace())[..] {
            ["mkdir", path] => make(&mount, path, Kind::Directory).await.map(drop),
            ["put", path, text] => put(&mount, path, text).await.map(drop),
            ["rm", path] => remove(&mount, path).await.map(drop),
            ["mv", from, to] => rename(&mount, from, to, Renaming::Replace).await.map(drop),
            ["swap", one, other] => rename(&mount, one, other, Renaming::Exchange).await.map(drop),
            ["ln", from, to] => {
                let (directory, name) = place(&mount, to).await.unwrap();
                mount
                    .link(mount.resolve(from.as_bytes()).await.unwrap(), directory, name)
                    .await
                    .map(drop)
            }
            _ => panic!("{command}"),
        };
        assert_eq!(outcome, Ok(()), "{command}");
    }
}

struct Outcome {
    tree: String,
    /// Of the mount that came back second.
    events: Vec<Event>,
    /// Of the file `f`.
    versions: Vec<String>,
}

/// `early` is done before `late`. Gives what comes of it if `early` is sent first, and if `late` is.
fn clash(seed: u64, retention: Retention, [start, early, late]: [&'static str; 3]) -> [Outcome; 2] {
    [0, 1].map(|first| {
        sim::run(seed, async move {
            let site = Site::start(1, 3, tuning(), retention, |_| {}).await;
            let mount = Mount::new(&site.system().await, Options::default()).await.unwrap();
            act(mount.clone(), start).await;
            let laptops = [Laptop::pinned(&site, 0).await, Laptop::pinned(&site, 1).await];
            let mut known = Vec::new();
            for (laptop, script) in laptops.iter().zip([early, late]) {
                laptop.leave().await;
                laptop.with(async move |it| act(it, script).await).await;
                known.extend(
                    laptop.view().await.into_values().filter(|it| it.1.is_some()).map(|it| it.0),
                );
            }
            for laptop in [&laptops[first], &laptops[1 - first]] {
                laptop.come_back().await;
                // For the retention.
                sleep(Duration::from_secs(2)).await;
            }
            let tree = view(&mount).await.unwrap();
            assert!(tree.values().all(|(id, contents)| contents.is_none() || known.contains(id)));
            for laptop in &laptops {
                laptop.leave().await;
                assert_eq!(laptop.view().await, tree);
            }
            let notes = laptops[1 - first].machine().mount.status().unwrap().notes;
            let mut events = Vec::from_iter(notes.iter().map(|note| note.event));
            events.sort_by_key(|event| *event as u8);
            let mut versions = Vec::new();
            if let Some((id, Some(_))) = tree.get("f") {
                versions.extend(
                    history(&mount, *id)
                        .await
                        .unwrap()
                        .into_iter()
                        .map(|it| String::from_utf8(it).unwrap()),
                );
            }
            Outcome { tree: brief(&tree), events, versions }
        })
    })
}

fn check(
    retention: Retention,
    scripts: [&'static str; 3],
    trees: [&str; 2],
    events: [&[Event]; 2],
) {
    sim::for_seeds(3, |seed| {
        let outcomes = clash(seed, retention, scripts);
        assert_eq!(outcomes.each_ref().map(|it| &it.tree[..]), trees, "{scripts:?}");
        assert_eq!(outcomes.each_ref().map(|it| &it.events[..]), events, "{scripts:?}");
    });
}

#[test]
fn two_edits_both_become_versions_with_the_later_on_top() {
    sim::for_seeds(3, |seed| {
        let [one, other] = clash(seed, KEEP_ALL, ["put f base", "put f early", "put f late"]);
        assert_eq!(
            (one.versions, one.events),
            (["late", "early", "base"].map(String::from).into(), vec![Event::Supersedes])
        );
        assert_eq!(other.versions, ["late", "early", "late", "base"]);
        assert_eq!(other.events, [Event::Superseded]);
    });
}

#[test]
fn an_edit_that_has_lost_outlives_the_limit_on_versions() {
    let retention = Retention { versions: 1, ..KEEP_ALL };
    for outcome in
        clash(1, retention, ["put f base", "put f early", "put f 1; put f 2; put f 3; put f 4"])
    {
        assert_eq!(outcome.versions[0], "4");
        assert!(
            outcome.versions.contains(&"early".into()) && outcome.versions.len() == 3,
            "{:?}",
            outcome.versions
        );
    }
}

#[test]
fn new_files_of_one_name_get_numbers() {
    let renamed: [&[_]; 2] = [&[Event::Renamed]; 2];
    check(KEEP_ALL, ["", "put n a", "put n b"], ["n=a n#1=b", "n=b n#1=a"], renamed);
    check(
        KEEP_ALL,
        ["put n#1 x", "put n a", "put n b"],
        ["n=a n#1=x n#2=b", "n=b n#1=x n#2=a"],
        renamed,
    );
    check(
        KEEP_ALL,
        ["", "put n a", "mkdir n; put n/f b"],
        ["n=a n#1/ n#1/f=b", "n/ n#1=a n/f=b"],
        renamed,
    );
    // As editors save.
    let saves = ["put f x", "put t a; mv t f", "put t b; mv t f"];
    check(KEEP_ALL, saves, ["f=a f#1=b", "f=b f#1=a"], renamed);
    // Later changes find the file under its number.
    check(KEEP_ALL, ["", "put n a", "put n b; mv n m"], ["m=b n=a"; 2], [&[Event::Renamed], &[]]);
    check(KEEP_ALL, ["", "put n a", "put n b; rm n"], ["n=a"; 2], [&[Event::Renamed], &[]]);
}

#[test]
fn new_directories_of_one_name_merge() {
    let scripts = [
        "",
        "mkdir d; mkdir d/e; put d/e/a 1; put d/n a",
        "mkdir d; mkdir d/e; put d/e/b 2; put d/n b",
    ];
    let trees = ["d/ d/e/ d/e/a=1 d/e/b=2 d/n=a d/n#1=b", "d/ d/e/ d/e/a=1 d/e/b=2 d/n=b d/n#1=a"];
    check(KEEP_ALL, scripts, trees, [&[Event::Renamed, Event::Merged, Event::Merged]; 2]);
    check(
        KEEP_ALL,
        ["", "mkdir d", "mkdir d; rm d"],
        ["d/"; 2],
        [&[Event::Merged, Event::Kept], &[]],
    );
}

#[test]
fn an_edit_outlives_a_delete_even_one_that_has_been_purged() {
    for retention in [KEEP_ALL, KEEP_NOTHING] {
        check(
            retention,
            ["put f x", "put f a", "rm f"],
            ["f=a"; 2],
            [&[Event::Kept], &[Event::Revived]],
        );
        let scripts = [
            "mkdir d; mkdir d/e; put d/e/f x; put d/g y",
            "put d/e/f a",
            "rm d/e/f; rm d/e; rm d/g; rm d",
        ];
        check(
            retention,
            scripts,
            ["d/ d/e/ d/e/f=a"; 2],
            [&[Event::Kept; 3], &[Event::Revived; 3]],
        );
        check(
            retention,
            ["mkdir d", "put d/n a", "rm d"],
            ["d/ d/n=a"; 2],
            [&[Event::Kept], &[Event::Revived]],
        );
    }
    let many = "mkdir d; put d/1 x; put d/2 x; put d/3 x; put d/4 x; put d/5 x";
    let scripts = [many, "put d/n a", "rm d/1; rm d/2; rm d/3; rm d/4; rm d/5; rm d"];
    check(KEEP_ALL, scripts, ["d/ d/n=a"; 2], [&[Event::Kept], &[Event::Revived]]);
    let [one, other] = clash(1, KEEP_ALL, ["put f x", "put f a", "put f b; rm f"]);
    assert_eq!((&one.versions[..2], &other.tree[..]), (&["b", "a"].map(String::from)[..], "f=b"));
}

#[test]
fn moves_meet_edits_moves_and_deletes() {
    check(KEEP_ALL, ["put f x", "put f a", "mv f g"], ["g=a"; 2], [&[]; 2]);
    check(KEEP_ALL, ["put f x", "mv f g", "mv f h"], ["h=x", "g=x"], [&[]; 2]);
    check(KEEP_ALL, ["put f x", "mv f g", "rm f"], ["g=x"; 2], [&[Event::Kept], &[Event::Revived]]);
    check(
        KEEP_ALL,
        ["mkdir a; mkdir b", "mv a b/a", "mv b a/b"],
        ["b/ b/a/", "a/ a/b/"],
        [&[Event::NotMoved]; 2],
    );
    check(KEEP_ALL, ["put f 1; put g 2", "swap f g", "put f 3"], ["f=2 g=3"; 2], [&[]; 2]);
    check(KEEP_ALL, ["put f x", "ln f g; rm f", "put f a"], ["g=a"; 2], [&[]; 2]);
    let nested = ["mkdir a; mkdir b", "mv b a/b", "swap a b"];
    check(KEEP_ALL, nested, ["a/ b/", "b/ b/b/"], [&[]; 2]);
    check(KEEP_ALL, ["put f x; ln f g", "mv f h", "mv f h"], ["g=x h=x"; 2], [&[]; 2]);
    check(KEEP_ALL, ["put f x", "rm f", "rm f"], [""; 2], [&[]; 2]);
}
