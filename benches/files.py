"""Measures a mount beside the local disk, SeaweedFS's mount and the link. It needs root."""

import json
import os
import random
import socket
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import andrew
import hardware
import link
import peers
import servers
from figures import print_table, spread
from servers import HOST, Server, free_ports, running, scratch

ROUND_TRIP_SECONDS = 0.02
LINK_MB_PER_SECOND = 1250
STREAM_MEBIBYTES = 3072
OPENS = 300
FILLERS = 8
CHANGES = 10_000
# Fresh pages cost a virtual machine much more than bare metal. The second takes few of them.
READINGS = {
    "": [],
    " and dropping the pages behind": ["iflag=nocache"],
    " with O_DIRECT": ["iflag=direct"],
}

Figures = dict[str, float]


@contextmanager
def mounted(command: Callable[[Path], Sequence[str | Path]], parent: Path) -> Iterator[Path]:
    with scratch(str(parent)) as home:
        path = home / "mount"
        path.mkdir()

        def probe() -> None:
            if not path.is_mount():
                raise OSError("not mounted yet")

        with running(command(path), home, probe):
            try:
                yield path
            finally:
                subprocess.run(["umount", "--lazy", path], check=True)


@dataclass(frozen=True)
class Bench:
    scree: Path
    seaweedfs: Path | None
    rounds: int
    entries: int
    home: Path
    server: Server
    route: link.Route

    def command(self, *words: str) -> bytes:
        env = servers.environment(self.home) | {"XDG_CONFIG_HOME": str(self.home)}
        return subprocess.check_output([self.scree, *words], env=env)

    @contextmanager
    def mount(self, name: str, *flags: str, port: int = 0, far: bool = False) -> Iterator[Path]:
        access = json.loads(self.command("token", "create", f"--fs={name}", "--json"))
        nodes = f"{self.route.host if far else HOST}:{port or self.server.port + 2}"
        env = [
            "env",
            f"XDG_CONFIG_HOME={self.home}",
            f"XDG_STATE_HOME={self.home}",
            f"SCREE_NODES={nodes}",
            f"SCREE_TOKEN={access['token']}",
            f"SCREE_KEY={access['key']}",
        ]
        command = [*(self.route.prefix if far else ()), *env, str(self.scree), "mount", name]
        with mounted(lambda path: [*command, path, *flags], self.home) as path:
            yield path


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_turn(bench: Bench, places: dict[str, Path], number: int) -> dict[str, Figures]:
    """One round of Andrew. The order turns, since the compiler's time drifts."""
    names, first = list(places), number % len(places)
    times = {
        name: andrew.run(bench.home / "tree", places[name] / str(number))
        for name in names[first:] + names[:first]
    }
    return {name: times[name] for name in names}


def near(bench: Bench) -> Iterator[Figures]:
    with ExitStack() as stack:
        places = {"the local disk": stack.enter_context(scratch(str(bench.home)))}
        places["Scree"] = stack.enter_context(bench.mount("near"))
        if weed := bench.seaweedfs:
            port = stack.enter_context(
                peers.seaweedfs(weed, stack.enter_context(scratch(str(bench.home))))
            ).port
            flags = [
                f"-filer={HOST}:{port + 3}.{port + 7}",
                "-filer.path=/buckets/bench",
                f"-cacheDir={bench.home}",
            ]
            places["SeaweedFS"] = stack.enter_context(
                mounted(lambda path: [weed, "mount", *flags, f"-dir={path}"], bench.home)
            )
        for number in range(bench.rounds):
            times = in_turn(bench, places, number)
            yield {
                f"Andrew on {name}: {phase}, ms": ms
                for name, it in times.items()
                for phase, ms in it.items()
            }
            ours = times.pop("Scree")
            for name, it in times.items():
                yield {
                    f"Andrew: Scree's time to that on {name}": ours["all"] / it["all"],
                    f"the same at equal processor time, {name}": andrew.steady_ratio(ours, it),
                }


def delayed(bench: Bench) -> Iterator[Figures]:
    port = free_ports(1)[0]
    relay = [sys.executable, str(Path(__file__).resolve().with_name("delay.py"))]
    relay += map(str, [port, bench.server.port + 2, ROUND_TRIP_SECONDS / 2])
    with running(relay, bench.home, lambda: socket.create_connection((HOST, port)).close()):
        for number in range(bench.rounds):
            times = {}
            for mode in ("close-to-open", "read-your-writes"):
                with bench.mount("delayed", f"--consistency={mode}", port=port) as path:
                    times[mode] = andrew.run(bench.home / "tree", path / f"{mode}{number}")["all"]
            saved = 100 - 100 * times["read-your-writes"] / times["close-to-open"]
            yield {f"Andrew with 20 ms, {mode}, ms": it for mode, it in times.items()}
            yield {"Andrew with 20 ms: % less with read-your-writes": saved}


def stream(bench: Bench) -> Iterator[Figures]:
    """Each transfer has a mount of its own, so that the kernel has none of the file."""

    def copy(directory: Path, *operands: str) -> float:
        command = ["dd", "bs=1M", f"count={STREAM_MEBIBYTES}", "status=none", *operands]
        seconds = timed(lambda: subprocess.run(command, cwd=directory, check=True))
        return (STREAM_MEBIBYTES << 20) / 1e6 / seconds

    def rate(*operands: str) -> float:
        with bench.mount("stream", far=True) as path:
            return copy(path, *operands)

    yield {"writing a large file, MB/s": rate("if=/dev/zero", "of=large")}
    for _ in range(bench.rounds):
        for how, flags in READINGS.items():
            read = rate("if=large", "of=/dev/null", *flags)
            yield {
                f"reading it{how}, MB/s": read,
                f"reading it{how}, % of the link": 100 * read / LINK_MB_PER_SECOND,
            }
        with scratch("/dev/shm") as memory:
            yield {
                "filling the page cache from /dev/zero, MB/s": copy(memory, "if=/dev/zero", "of=f")
            }
        yield hardware.disk(bench.home, 3, ["fio, reads", "fio, flushed writes"])


def redo(bench: Bench) -> Iterator[Figures]:
    """Each record is flushed by itself. The reader opens the file, and reads its end.

    A small file lives in its inode, so the long log is also set beside a short one of its size.
    """
    logs = {"small": (100, 100), "large": (100, 100_000), "long": (100_000, 100)}
    with bench.mount("redo", "--flush-size=0") as path:
        for name, (count, size) in logs.items():
            (path / name).touch()
            bench.command("fs", "share", "redo", name)
            with (path / name).open("ab", buffering=0) as file:
                seconds = timed(lambda: [file.write(b"x" * size) for _ in range(count)])  # noqa: B023
            yield {f"{count:,} redo records of {size:,} bytes, flushed a second": count / seconds}
    for number in range(bench.rounds):
        times, turns = defaultdict(list), [*logs.items()] * OPENS
        # An open meets the end of the close before it, so no file may always follow the same one.
        random.Random(number).shuffle(turns)
        with bench.mount("redo") as path:
            for name, (count, size) in turns:
                began = time.perf_counter()
                with (path / name).open("rb", buffering=0) as file:
                    opened = time.perf_counter()
                    os.pread(file.fileno(), 100, count * size - 100)
                    times["opening", name].append(opened - began)
                    times["opening and reading", name].append(time.perf_counter() - began)
        for step in ("opening", "opening and reading"):
            small, large, long = (statistics.median(times[step, name]) for name in logs)
            yield {
                f"{step} with 100,000 records, µs": 1e6 * long,
                f"{step}, to a file of its size with 100": long / large,
                f"{step}, to a small file with 100": long / small,
            }


def listing(bench: Bench) -> Iterator[Figures]:
    """One directory grows. Each listing has a mount of its own, and so nothing cached."""
    filled = 0

    def fill(numbers: range) -> None:
        with bench.mount("listing", "--consistency=read-your-writes") as path:
            for number in numbers:
                os.mknod(f"{path}/file{number}")

    for count in (bench.entries // 100, bench.entries // 10, bench.entries):
        began = time.perf_counter()
        with ThreadPoolExecutor(FILLERS) as pool:
            list(pool.map(fill, (range(filled + it, count, FILLERS) for it in range(FILLERS))))
        yield {
            f"up to {count:,} entries, made a second": (count - filled)
            / (time.perf_counter() - began)
        }
        filled = count
        for _ in range(bench.rounds):
            with bench.mount("listing") as path:
                began, found = time.perf_counter(), sum(1 for _ in os.scandir(path))
                yield {
                    f"listing {count:,} entries, µs for each": 1e6
                    * (time.perf_counter() - began)
                    / count
                }
                if found != count:
                    raise RuntimeError(f"{found} of {count} entries were listed")


def beside_online(bench: Bench, plain: Path, others: dict[str, Path]) -> Iterator[Figures]:
    for number in range(bench.rounds):
        times = in_turn(bench, {"online": plain} | others, number)
        base = times.pop("online")
        yield {"Andrew online, ms": base["all"]}
        for name, it in times.items():
            yield {
                f"Andrew {name}, to online": it["all"] / base["all"],
                f"Andrew {name}, at equal processor time": andrew.steady_ratio(it, base),
            }


def offline(bench: Bench) -> Iterator[Figures]:
    bench.command("fs", "create", "away")
    with bench.mount("offline") as plain, bench.mount("away") as away:
        for order in ("pin", "offline"):
            bench.command("fs", order, str(away))
        yield from beside_online(bench, plain, {"offline": away})


def signing(bench: Bench) -> Iterator[Figures]:
    bench.command("fs", "create", "signed", "--signed")
    bench.command("fs", "create", "encrypted", "--encrypt")
    with ExitStack() as stack:
        places = {name: stack.enter_context(bench.mount(name)) for name in ("signed", "encrypted")}
        yield from beside_online(bench, stack.enter_context(bench.mount("signing")), places)


def replay(bench: Bench) -> Iterator[Figures]:
    """Files of up to 8 kB, in directories of 100. Each is two changes: a name, and contents."""
    source, chance = bench.home / "changes", random.Random(1)
    for number in range(CHANGES):
        (source / str(number // 100)).mkdir(parents=True, exist_ok=True)
        (source / f"{number // 100}/{number}").write_bytes(chance.randbytes(chance.randrange(8000)))

    def copy(target: Path) -> float:
        subprocess.run(["sync"], check=True)
        script = ["sh", "-ec", 'cp -r "$0" "$1"; sync', str(source), str(target)]
        return timed(lambda: subprocess.run(script, check=True))

    for number in range(bench.rounds):
        with bench.mount("replay") as path, scratch(str(bench.home)) as disk:
            (path / str(number)).mkdir()
            bench.command("fs", "pin", str(path / str(number)))
            bench.command("fs", "offline", str(path))
            made, locally = copy(path / f"{number}/copy"), copy(disk / "copy")
            sent = timed(lambda: bench.command("fs", "online", str(path)))
        with bench.mount("replay") as path:
            subprocess.run(["diff", "-r", source, path / f"{number}/copy"], check=True)
        yield {
            f"{CHANGES:,} files: cp -r and sync on the local disk, ms": 1e3 * locally,
            "the same on a mount that is offline, ms": 1e3 * made,
            "sending them, ms": 1e3 * sent,
            "that, to the local disk's time": sent / locally,
        }


PARTS: dict[str, Callable[[Bench], Iterator[Figures]]] = {
    part.__name__: part for part in (near, delayed, stream, redo, listing, offline, signing, replay)
}


def main() -> None:
    parser = servers.arguments(__doc__, 16)
    parser.add_argument("--seaweedfs", type=servers.resolved, help="its binary, `weed`")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--entries", type=servers.positive, default=1_000_000, help="(a million)")
    args = parser.parse_args()
    figures = defaultdict(list)
    with (
        link.shaped_link() as route,
        scratch(args.dir) as home,
        servers.scree(args.scree, home, "2GiB", host="0.0.0.0", written=True) as server,
    ):
        bench = Bench(args.scree, args.seaweedfs, args.rounds, args.entries, home, server, route)
        andrew.generate(home / "tree")
        for name in args.parts:
            bench.command("fs", "create", name)
            for found in PARTS[name](bench):
                print(found, file=sys.stderr)
                for figure, value in found.items():
                    figures[figure].append(value)
            bench.command("fs", "delete", name, "--force")
    print_table(["figure", "median (least to most)"], ([a, spread(b)] for a, b in figures.items()))


if __name__ == "__main__":
    main()
