"""report.html, in a real browser."""

import json
import shutil

import numpy as np
import pytest
from bags import Recorder, write_bag
from runs import mvlivo, seconds

from mvlivo import Config
from mvlivo.journal import Journal
from mvlivo.measurements import ImuSample, Scan
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.pipeline import Pipeline

MARKUP = "</td><script>document.title='x'</script><img/src=x.png>&amp;\"'"
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=_QUIET)


@pytest.fixture
def opened(browser):
    """Opens a report, which must load nothing else, log nothing, and fit a phone and a desktop."""
    page, requests, complaints = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))

    def open_report(folder):
        page.goto(address := (folder / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert complaints == [] and page.locator("script").count() == 0
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
        for width in (340, 1300):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_report
    page.close()


def headings(page):
    return page.locator("h2").all_inner_texts()


def rows(page, section):
    return dict(text.split("\t") for text in page.locator(f"#{section} tr").all_inner_texts())


def pipeline_after(walk, events, folder, kind=Pipeline, mode="lio"):
    config = Config().updated(walk.rig.settings() | {"mode": mode})
    pipeline = kind(config, Journal(), ResultFolder(folder))
    for _, measurement in events:
        pipeline.add(measurement)
    pipeline.finish()
    return pipeline


def test_a_run_with_markup_in_its_names(opened, walk, tmp_path):
    events = [(t, m) for t, m in walk.until(5) if not (isinstance(m, Scan) and 3 < seconds(m) < 4)]
    topic, folder = f"/points{MARKUP}", tmp_path / "<b>out&lt;"
    recorder = Recorder(walk.rig, topics=(topic, "/imu", "/camera/image"))
    mvlivo("run", write_bag(tmp_path / "a.bag", recorder.record(events)), "-o", folder, "--clean")
    page, summary = opened(folder), json.loads((folder / "summary.json").read_text())

    assert page.title() == "<b>out&lt;: mvlivo report"
    assert headings(page) == [
        "Warnings",
        "Path",
        "Map",
        "Cleaning",
        "LiDAR on image",
        "Health",
        "Timing",
        "What was used",
    ]
    assert page.locator("#warnings li").all_inner_texts() == summary["warnings"] != []
    assert rows(page, "what-was-used")["LiDAR topic"] == topic
    page.click("summary")
    assert page.inner_text("pre") == (folder / "config.yaml").read_text()
    assert page.locator("img").count() == 4 and page.locator("#health figure").count() == 6
    assert f"through {summary['cleaning']['removed_points']:,} of" in page.inner_text("#cleaning")

    pauses = page.locator("figure", has_text="Time between good scans")
    tick, line = pauses.locator(".y", has_text="1").last, pauses.locator(".series")
    peak, one_second = line.bounding_box()["y"], tick.bounding_box()["y"] + 9
    assert tick.inner_text() == "1" and peak == pytest.approx(one_second, abs=15)


def test_loops_facts_and_a_restart_on_a_run_without_a_camera(opened, walk, tmp_path):
    class Closing(Pipeline):
        def _odometry_result(self):
            result = super()._odometry_result()
            loops = result.trajectory.T_world_imu[[0, -1], :3, 3][None]
            facts = {"slam": {"keyframes": 1234, "largest_correction_m": 0.25, "atlas": MARKUP}}
            return result._replace(loops=loops, facts=facts)

    def kicked(item):
        hit = isinstance(item, ImuSample) and 4 < seconds(item) < 4.3
        return item._replace(accel=item.accel + 300, gyro=item.gyro + 5) if hit else item

    pipeline = pipeline_after(walk, [(t, kicked(m)) for t, m in walk.until(8)], tmp_path, Closing)
    pipeline.journal.warn("odd", f"{MARKUP} \x1b \udcff")
    page = opened(pipeline.snapshot()())
    assert page.locator("#warnings li").last.inner_text() == f"{MARKUP} \\x1b \\udcff"
    assert rows(page, "slam") == {
        "Keyframes": "1,234",
        "Largest correction (m)": "0.25",
        "Atlas": MARKUP,
    }
    assert "No image was used" in page.inner_text("#lidar-on-image")
    assert "camera" not in " ".join(page.locator("#health h3").all_inner_texts())

    assert page.locator("path.restart").get_attribute("d").count("M") == 1
    assert "Red lines mark restarts" in page.inner_text("#health")

    def centre(selector):
        box = page.locator(selector).bounding_box()
        return np.array([box["x"] + box["width"] / 2, -box["y"] - box["height"] / 2])

    start, end = centre("path.start"), centre("path.end")
    assert page.locator("path.loop").get_attribute("d").count("L") == 1
    assert np.allclose(centre("path.loop"), (start + end) / 2, atol=2)
    travel = np.loadtxt(tmp_path / "trajectory.tum")[-1, 1:3]
    drawn = (end - start) / np.linalg.norm(end - start)
    assert np.allclose(drawn, travel / np.linalg.norm(travel), atol=0.01)


@pytest.mark.parametrize(("until", "first"), [(0, "Warnings"), (0.15, "No warnings")])
def test_a_run_of_no_scan_or_one(opened, walk, tmp_path, until, first):
    page = opened(pipeline_after(walk, walk.until(until), tmp_path, mode="lo").snapshot()())
    assert headings(page)[0] == first and ("Path" in headings(page)) == (until > 0)
    assert rows(page, "what-was-used")["Mode"] == "lo: LiDAR alone"
