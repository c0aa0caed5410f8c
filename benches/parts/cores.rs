//! Messages between two real cores.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput};
use scree_io::Mailbox;
use scree_io::real::{CoreOptions, Cores, Polling, cpus};

/// Sends `batch` messages and waits for their echoes, `count` times over.
fn echo(count: u64, batch: u64) -> Duration {
    let mailboxes = Arc::new([(); 2].map(|()| Mailbox::new(batch as usize)));
    let (report, took) = mpsc::channel();
    let main = move |core: usize| {
        let (mailboxes, report) = (mailboxes.clone(), report.clone());
        async move {
            let (own, other) = (&mailboxes[core], &mailboxes[1 - core]);
            if core == 1 {
                for _ in 0..=count * batch {
                    other.send(own.recv().await).await;
                }
                return;
            }
            // The first echo shows that the other core has started.
            other.send(0).await;
            own.recv().await;
            let began = Instant::now();
            for _ in 0..count {
                for number in 0..batch {
                    other.send(number).await;
                }
                for number in 0..batch {
                    assert_eq!(own.recv().await, number);
                }
            }
            report.send(began.elapsed()).expect("the caller waits");
        }
    };
    let cpus = cpus().into_iter().cycle().take(2).collect();
    let options = CoreOptions { cpus, pool_bytes: 0, polling: Polling::default() };
    Cores::start(options, main).expect("two cores").join();
    took.recv().expect("the first core reports")
}

pub fn messages(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("messages there and back");
    for batch in [1, 256] {
        group.sample_size(20).throughput(Throughput::Elements(batch));
        group.bench_function(format!("{batch} at a time"), |bencher| {
            bencher.iter_custom(|count| echo(count, batch))
        });
    }
}
