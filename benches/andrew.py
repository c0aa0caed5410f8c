"""The five phases of the Andrew benchmark, on a generated tree of the original's size."""

import os
import random
import subprocess
import time
from pathlib import Path

DIRECTORIES = 5
SOURCES, HEADERS, OTHERS = 17, 26, 27
FUNCTIONS = 28
MAKEFILE = """\
OBJECTS := $(patsubst %.c,%.o,$(wildcard */*.c))
CFLAGS := -O2 -Iinclude
program: $(OBJECTS)
\t$(AR) rcs all.a $^
\t$(CC) -o $@ all.a
"""
PHASES = {
    "make directories": "(cd {source} && find . -mindepth 1 -type d) | xargs mkdir -p",
    "copy": "cp -r {source}/. .",
    "stat": "find . -type f -exec ls -l {{}} + && du -s .",
    "read": "find . -type f -exec grep -c zebra {{}} + ; find . -type f -exec wc {{}} +",
    "compile": "make",
    "sync": "sync -f .",
}


def function(name: str, chance: random.Random) -> str:
    first, second, third = (chance.randrange(2, 99) for _ in range(3))
    return (
        f"long {name}(const char *text, long seed) {{\n"
        "    for (size_t at = 0; at < strlen(text); at++) {\n"
        f"        if (text[at] == {first}) seed += strtol(text + at, NULL, 10);\n"
        f'        else if (seed % {second} == 0) printf("%ld\\n", seed * {third});\n'
        "    }\n    return seed;\n}\n\n"
    )


def generate(tree: Path) -> None:
    """70 files of 200 kB in all, and a makefile. Each source includes five of the headers."""
    chance = random.Random(1)
    for name in ("include", *(f"part{number}" for number in range(DIRECTORIES))):
        (tree / name).mkdir(parents=True)
    for number in range(HEADERS):
        lines = (
            f"long part{number}_{it}(const char *text, long seed);\n" for it in range(FUNCTIONS)
        )
        (tree / f"include/{number}.h").write_text("".join(lines))
    for number in range(SOURCES):
        text = "".join(f"#include <{it}.h>\n" for it in ("stdio", "stdlib", "string"))
        text += "".join(f'#include "{it}.h"\n' for it in chance.sample(range(HEADERS), 5))
        text += "".join(function(f"part{number}_{it}", chance) for it in range(FUNCTIONS))
        text += "int main(void) { return 0; }\n" if number == 0 else ""
        (tree / f"part{number % DIRECTORIES}/{number}.c").write_text(text)
    for number in range(OTHERS):
        (tree / f"part{number % DIRECTORIES}/{number}.txt").write_text(chance.randbytes(900).hex())
    (tree / "Makefile").write_text(MAKEFILE)


def processor_ms() -> float:
    """Of the programs that have ended."""
    times = os.times()
    return 1000 * (times.children_user + times.children_system)


def steady_ratio(times: dict[str, float], base: dict[str, float]) -> float:
    """Their ratio if the programs had taken the same processor time, which drifts."""
    return (times["all"] - times["processor"] + base["processor"]) / base["all"]


def run(source: Path, target: Path) -> dict[str, float]:
    """Gives the milliseconds of each phase, of all, and of the programs' processor time."""
    target.mkdir()
    subprocess.run(["sync"], check=True)
    times, used = {}, processor_ms()
    for name, script in PHASES.items():
        began = time.perf_counter()
        subprocess.run(
            script.format(source=source),
            shell=True,
            cwd=target,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        times[name] = 1000 * (time.perf_counter() - began)
    return times | {"all": sum(times.values()), "processor": processor_ms() - used}
