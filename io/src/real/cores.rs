//! Starting one pinned executor on each core.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use glommio::{LocalExecutor, LocalExecutorBuilder, Placement, PoolPlacement};

use super::polling::{Polling, Urings};
use super::pool::{Arena, Pool};
use super::reactor::Core;
use super::ring::Ring;
use super::{BUFFERS_REGISTERED, StartError};
use crate::backend;

/// glommio's timer must not fire: tasks give way by themselves (see `tasks`).
const NEVER: Duration = Duration::from_secs(100 * 365 * 86_400);

/// The processors this process may use: its affinity, cut down to its cgroup's quota.
pub fn cpus() -> Vec<usize> {
    affinity().into_iter().take(thread::available_parallelism().map_or(1, usize::from)).collect()
}

/// The processors this process may run on, which its cgroup's cpuset limits.
pub fn affinity() -> Vec<usize> {
    // SAFETY: all zeros is the empty set, and the kernel writes no more than the size given.
    let set = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        set
    };
    // SAFETY: every index is below the set's size.
    (0..libc::CPU_SETSIZE as usize).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &set) }).collect()
}

#[derive(Clone, Debug)]
pub struct CoreOptions {
    /// One core starts on each.
    pub cpus: Vec<usize>,
    /// The size of each core's pool of registered buffers.
    pub pool_bytes: usize,
    pub polling: Polling,
}

pub struct Cores(Vec<JoinHandle<()>>);

impl Cores {
    /// Runs `main(index)` on every core, or on none if one cannot start. A core ends when its
    /// `main` does, and its other tasks with it.
    pub fn start<F, Fut>(options: CoreOptions, main: F) -> Result<Self, StartError>
    where
        F: Fn(usize) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = ()> + 'static,
    {
        StartError::check_memlock()?;
        // glommio panics where io_uring is forbidden; trying first yields the reason.
        Ring::open().map_err(|error| StartError::ring(&error))?;
        let arena = Arena::new(options.cpus.len(), options.pool_bytes).map_err(|error| {
            StartError::new("cannot map the buffer pools", error, "Use fewer cores or less memory")
        })?;
        arena.warn_of_small_pages();
        let (arena, main) = (Arc::new(arena), Arc::new(main));

        let (mut threads, mut starters, mut polling) = (Vec::new(), Vec::new(), options.polling);
        for (index, &cpu) in options.cpus.iter().enumerate() {
            let (report, reported) = mpsc::channel();
            let (starter, started) = mpsc::channel();
            let (arena, main) = (arena.clone(), main.clone());
            let run = move || match prepare(cpu, &mut polling) {
                Err(error) => drop(report.send(Err(error))),
                Ok((executor, urings)) => {
                    drop(report.send(Ok(polling)));
                    // Buffers are registered only once every ring has had its locked memory.
                    if started.recv().is_ok() {
                        run_core(executor, urings, &arena, index, || main(index));
                    }
                }
            };
            let no_thread = |error: &dyn std::fmt::Display| {
                StartError::new(
                    "cannot start a core",
                    error,
                    "Check the limits on threads and memory",
                )
            };
            let builder = thread::Builder::new().name(format!("core-{index}"));
            threads.push(builder.spawn(run).map_err(|error| no_thread(&error))?);
            // What one core was refused, the next does not ask for.
            polling = reported.recv().map_err(|error| no_thread(&error))??;
            starters.push(starter);
        }
        for starter in starters {
            starter.send(()).expect("the core waits for this");
        }
        Ok(Self(threads))
    }

    /// Waits for every core to end.
    pub fn join(self) {
        for thread in self.0 {
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
    }
}

fn prepare(cpu: usize, polling: &mut Polling) -> Result<(LocalExecutor, Urings), StartError> {
    // Before this thread is pinned, so that a kernel thread does not take after it.
    let urings = polling.open().map_err(|error| StartError::ring(&error))?;
    let executor = LocalExecutorBuilder::new(Placement::Fixed(cpu))
        .io_memory(0)
        .preempt_timer(NEVER)
        .blocking_thread_pool_placement(PoolPlacement::Unbound(1))
        .make()
        .map_err(|error| {
            StartError::new(
                &format!("cannot start io_uring on processor {cpu}"),
                error,
                "Check that the processor is available to this process, and raise the \
                 locked-memory limit (memlock, `ulimit -l`)",
            )
        })?;
    Ok((executor, urings))
}

fn run_core<Fut: Future<Output = ()> + 'static>(
    executor: LocalExecutor,
    urings: Urings,
    arena: &Arc<Arena>,
    index: usize,
    main: impl FnOnce() -> Fut,
) {
    let (ring, registered) = Ring::new(urings.main, arena);
    let (polled, also) = urings.polled.map(|uring| Ring::new(uring, arena)).unzip();
    let registered = registered.and(also.unwrap_or(Ok(())));
    if index == 0 {
        BUFFERS_REGISTERED.store(registered.is_ok(), Relaxed);
    }
    if let Err(error) = registered {
        tracing::warn!(
            "core {index} runs on unregistered buffers, which is slower ({error}): raise the \
             locked-memory limit (`ulimit -l`) or grant CAP_IPC_LOCK"
        );
    }
    executor.run(async {
        let core = Core::new(ring, polled, Pool::new(arena, index));
        let core = Rc::new(core.expect("an eventfd per core"));
        let _entered = backend::enter(core.clone());
        core.run(main()).await;
    });
}
