"""`scree plan` for layouts that do not exist."""

import json
from fractions import Fraction
from math import comb

import pytest

from harness import scree


def plan(*flags):
    done = scree("plan", *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("flags", "printed"), [(["--coding", "16+16"], "1.40e-15"), (["--copies", 2], "2.45e-3")]
)
def test_a_thousand_machines_with_a_twentieth_down(flags, printed):
    assert f"with 50 machines down: {printed}\n" in plan("--nodes", 1000, "--down", "5%", *flags)


@pytest.mark.parametrize(("nodes", "k", "m", "down"), [(20, 4, 2, 5), (50, 8, 3, 4), (10, 1, 2, 2)])
def test_it_agrees_with_exact_arithmetic(nodes, k, m, down):
    flags = ["--nodes", nodes, "--coding", f"{k}+{m}", "--down", f"{100 * down / nodes}%"]
    forecast = json.loads(plan(*flags, "--drive-size", "1TiB", "--json"))
    ways = sum(comb(down, i) * comb(nodes - down, k + m - i) for i in range(m + 1))
    (pool,) = forecast["pools"]
    assert pool["unavailability"] == pytest.approx(1 - Fraction(ways, comb(nodes, k + m)))
    assert pool["survives"] == {"drive": m, "host": m}
    assert pool["usable_bytes"] == pytest.approx((6 * nodes << 40) * k / (k + m), rel=0.03)


def test_racks_are_the_domain_when_there_are_enough():
    printed = plan("--nodes", 12, "--racks", 3, "--drain-node", "node5")
    assert "spread over racks" in printed and "or 1 rack" in printed and "moves" in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--nodes", 0], "1 to 16384 nodes"),
        (["--nodes", 3, "--down", "5"], "with the sign"),
        (["--nodes", 3, "--down", "101%"], "to 100%"),
        (["--nodes", 2, "--coding", "4+2", "--domain", "host"], "at least 3 hosts"),
        (["--nodes", 3, "--add-nodes", 10**18], "1 to 16384 nodes"),
        (["--coding", "4+2"], "--nodes"),
    ],
)
def test_bad_flags_are_explained(flags, message):
    done = scree("plan", *flags)
    assert done.returncode in (1, 2) and message in done.stderr
