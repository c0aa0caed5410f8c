"""The status page, in headless Chromium. SCREE_SCREENSHOTS names a directory for pictures."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from disks import Session
from harness import MIB, wait_for
from workload import assert_readable, fill, put_objects

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]
OFFLINE += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
LOOKS = {"light": (1200, 800), "dark": (1200, 800), "phone": (360, 740)}
MARKUP = "<img src=x onerror=\"document.title='run'\">&amp;\\"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=OFFLINE,
            chromium_sandbox=os.geteuid() != 0,
        )


@pytest.fixture
def page(browser):
    with browser.new_page() as page:
        errors, urls = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and errors.append(line))
        page.on("request", lambda request: urls.append(request.url))
        yield page
        assert not errors
        assert len({url.split("/")[2] for url in urls}) == 1, "it has no outside assets"


def sign_in(page, token):
    page.get_by_label("Admin token").fill(token)
    page.get_by_role("button", name="Sign in").click()


def look(page, name):
    """In each look, nothing may stick out sideways."""
    backgrounds = set()
    for kind, (width, height) in LOOKS.items():
        page.set_viewport_size({"width": width, "height": height})
        page.emulate_media(color_scheme="dark" if kind == "dark" else "light")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        if directory := os.environ.get("SCREE_SCREENSHOTS"):
            page.screenshot(path=Path(directory) / f"{name}-{kind}.png", full_page=True)
    assert len(backgrounds) == 2


def test_nothing_private_shows_without_the_token(page, node):
    node.wait_for_health("ok")
    private = [node.status()["cluster"], "drive0", "node0"]
    page.goto(node.admin_url)
    expect(page.locator("#health")).to_contain_text("Healthy")
    look(page, "signed-out")
    assert node.admin("/overview")[0] == 401
    sign_in(page, node.secret_key)
    expect(page.locator("#refusal")).to_contain_text("not this node’s token")
    assert not any(text in page.content() for text in private)

    sign_in(page, f" '{node.config['admin_token']}' ")
    expect(page.locator(".drive")).to_have_count(6)
    page.reload()
    expect(page.locator(".drive")).to_have_count(6)
    assert all(text in page.content() for text in private)
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Admin token")).to_be_visible()
    assert not any(text in page.content() for text in private)


def test_a_cluster_is_shown_healthy_degraded_and_gone(page, dev_cluster):
    first, second, _ = dev_cluster.nodes
    objects = fill(first) | put_objects(first.client(), "large", [8 * MIB] * 12)
    page.goto(first.admin_url)
    sign_in(page, first.config["admin_token"])
    health = page.locator("#health")
    expect(health).to_contain_text("All data has full redundancy on 6 drives in 3 nodes.")
    expect(page.locator(".segments:has(.free):has([class^=live-])")).to_have_count(6)
    expect(page.locator("#capacity")).to_contain_text("4+2 across hosts")

    def charts_move():
        assert_readable(first.client(), objects)
        readings = page.locator(".charts .series-0 b").all_inner_texts()
        return len(readings) == 3 and "MiB/s" in readings[0] and "s" in readings[2]

    wait_for(charts_move, "traffic in the charts")
    look(page, "healthy")

    dev_cluster.kill(dev_cluster.pid(second))
    expect(health).to_contain_text("some data has no redundancy left: node1 is down.")
    expect(page.locator("summary").first).to_contain_text("node1Down")
    assert page.title() == "Degraded · Scree"
    look(page, "degraded")

    dev_cluster.kill(dev_cluster.pid(first))
    expect(page.locator("#stale")).to_contain_text("does not answer")
    look(page, "gone")


def test_names_stay_text_and_repairs_show_their_time(page, start_node):
    node = start_node()
    hostile = node.drive(0).with_name(MARKUP)
    node.run("drive", "add", hostile, "--size", "256MiB")
    node.wait_until_settled()
    hostile.unlink()

    # A real repair of drives this small is over between two refreshes.
    def add_work(route):
        overview = route.fetch().json()
        work = {"kind": "rebuild", "done_bytes": 1 << 40, "total_bytes": 4 << 40}
        overview["status"]["work"] = [work | {"seconds_left": 10_900}]
        route.fulfill(json=overview)

    page.route("**/overview", add_work)
    page.goto(node.admin_url)
    sign_in(page, node.config["admin_token"])
    expect(page.locator("#health")).to_contain_text(f"drive {hostile} is down")
    expect(page.locator(".drive code").first).to_have_text(str(hostile))
    expect(page.locator("#work")).to_contain_text("1 TiB of 4 TiB, about 3 hours left")
    assert page.locator("main img").count() == 0
    look(page, "rebuilding")
    page.unroute_all(behavior="ignoreErrors")


def test_a_file_system_shows_until_it_is_deleted(page, node, fs):
    (fs.mount() / "f").write_bytes(bytes(2048))
    page.goto(node.admin_url)
    sign_in(page, node.config["admin_token"])
    expect(page.locator("#files")).to_contain_text(f"{fs.name} 2 files, 2 KiB", timeout=60_000)
    expect(page.locator("#files")).to_contain_text("1 mount, 0 snapshots")
    look(page, "files")
    fs.run("delete", "--force")
    expect(page.locator("#files")).to_be_hidden(timeout=60_000)


def test_a_volume_shows_while_it_is_served(page, node):
    node.run("volume", "create", "disk", "--size", "1GiB")
    page.goto(node.admin_url)
    sign_in(page, node.config["admin_token"])
    with Session(node.nbd("disk")) as session:
        session.run("write 0 2M")
        expect(page.locator("#volumes")).to_contain_text("disk 1 GiB, 1 connection")
        expect(page.locator("#volumes")).to_contain_text("2 MiB written")
        look(page, "volumes")
    expect(page.locator("#volumes")).to_be_hidden()
