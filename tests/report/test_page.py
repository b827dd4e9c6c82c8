import html
import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import ctvp
from ctvp.api.result import get_record
from ctvp.geometry.parameters import ANGLE
from ctvp.report import figures
from ctvp.tomography.results import History, Preview, Resolution, Verdict

RESULT = ctvp.Result.load(Path(__file__).parents[1] / "io" / "format_1.h5")
MARKUP = '<b id="bold">R&D</b> "50%" {{ 1 + 1 }} $x^$ </title><script>document.title = "ran"</script>'

# Appended to a copy of the page: moves the slider, and replaces the body with a JSON description of the rendered page.
PROBE_SCRIPT = """<script>addEventListener("load", () => {
  const getClipPath = () => getComputedStyle(document.getElementById("before")).clipPath;
  const first = getClipPath(), input = document.getElementById("slider");
  input.value = 20;
  input.dispatchEvent(new Event("input"));
  const getText = (selector) => document.querySelector(selector).innerText;
  const getTop = (selector) => document.querySelector(selector).getBoundingClientRect().top;
  const state = {
    clips: [first, getClipPath()], title: document.title, name: getText("#name"), warning: getText("#warnings li"),
    note: getText("#notes li"), bold: Boolean(document.getElementById("bold")), excluded: getText("#excluded tr + tr"),
    tops: ["#verdict", "#warnings", "#compare"].map(getTop), resolution: getText("#resolution"),
    widths: [...document.images].map((image) => image.naturalWidth),
    requests: performance.getEntriesByType("resource").length,
    overflow: document.documentElement.scrollWidth - innerWidth,
  };
  document.body.textContent = "STATE" + JSON.stringify(state) + "STATE";
});</script>"""


def modify_result(name="scan.h5", **changes):
    record = get_record(RESULT)
    calibration, provenance = replace(record.calibration, **changes), replace(record.provenance, name=name)
    return ctvp.Result(replace(record, calibration=calibration, provenance=provenance), RESULT.volume)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    resolutions = {"resolution_before": Resolution(5, "noise", 2), "resolution": Resolution(2.5, "views", 2)}
    modify_result(MARKUP, warnings=(MARKUP,), notes=(MARKUP,), **resolutions).report(path)
    return path


@pytest.mark.slow
def test_page_is_self_contained(page):
    text = page.read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)', text)
    assert len(sources) == 14 and all(source.startswith("data:image/") for source in sources)
    assert "url(" not in text and "<b id" not in text


@pytest.mark.slow
def test_page_renders_in_a_browser(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    (probed_page := tmp_path / "probed_page.html").write_text(
        page.read_text(encoding="utf-8") + PROBE_SCRIPT, encoding="utf-8"
    )
    offline_flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}", "--window-size=500,900"]
    process = subprocess.run(
        [browser, *flags, *offline_flags, "--dump-dom", probed_page.as_uri()], capture_output=True, timeout=120
    )
    state = json.loads(html.unescape(process.stdout.decode().split("STATE")[1]))
    assert state["name"] == state["warning"] == state["note"] == MARKUP and not state["bold"]
    assert state["title"] == f"{MARKUP}: ctvp report"
    assert state["clips"] == ["inset(0px 50% 0px 0px)", "inset(0px 80% 0px 0px)"]
    assert state["tops"] == sorted(state["tops"]) and state["overflow"] <= 0
    assert len(state["widths"]) == 14 and min(state["widths"]) > 0 and state["requests"] == 0
    assert state["excluded"].split() == ["2", "60.00°", "14"]
    assert " ".join(state["resolution"].split()) == (
        "Before 5.0 voxels (15 um), by the half-bit criterion "
        "Result 2.5 voxels (7.5 um), by the half-bit criterion, limited by the count of views"
    )


@pytest.mark.slow
def test_page_renders_for_an_uncalibrated_result(tmp_path):
    empty, empty_image = np.zeros(0), np.zeros((0, 0), np.float32)
    modify_result(
        verdict=Verdict("uncalibrated", np.nan, np.nan, "None was asked for."),
        view_misfit=np.full(6, np.nan),
        history=History(empty, empty, empty, empty),
        preview=Preview(empty_image, empty_image, empty, empty, empty),
    ).report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "None was asked for." in text and ">nan" not in text and 'id="slider"' not in text


def test_pose_is_drawn_in_degrees_with_its_error_band():
    axes = Figure().subplots()
    figures.draw_pose(axes, get_record(RESULT).calibration, ANGLE)
    used, excluded = (line.get_xydata() for line in axes.lines)
    np.testing.assert_allclose(used, [[angle, 0.25] for angle in (0, 30, 90, 120, 150)])
    np.testing.assert_allclose(excluded, [[60, 0.25]])
    np.testing.assert_allclose(axes.collections[0].get_paths()[0].vertices[:, 1].max(), 0.25 + np.rad2deg(0.012))


@pytest.mark.slow
def test_plot_shows_the_volume_and_treats_the_name_as_plain_text():
    matplotlib.use("agg")
    figure = modify_result(MARKUP).plot()
    figure.canvas.draw()
    pyplot.close(figure)
    assert figure.get_suptitle() == f"{MARKUP}: improved"
    assert np.array_equal(figure.axes[2].images[0].get_array(), RESULT.volume[1])
