"""The summaries of a batch, with file names that resemble markup, URLs and spreadsheet formulas."""

import csv
import html
import io
import json
import os
import shutil
import subprocess
from urllib.parse import unquote_to_bytes

import pytest
from matplotlib.image import imsave

from ctvp.report.batch import BatchEntry, format_csv, render_index

NAMES = ['<b id="bold">{{ 1 }}&amp;', "javascript:a#b?c%41 é", "=1+2"]
# Appended to the page: replaces the body with a JSON description of the rendered table.
PROBE_SCRIPT = """<script>addEventListener("load", () => setTimeout(() => {
  const state = {
    rows: [...document.querySelectorAll("tbody tr")].map((row) => [...row.cells].map((cell) => cell.innerText)),
    links: [...document.querySelectorAll("a.name")].map((link) => link.href),
    widths: [...document.images].map((image) => image.naturalWidth),
    bold: Boolean(document.getElementById("bold")), overflow: document.documentElement.scrollWidth - innerWidth,
  };
  document.body.textContent = "STATE" + JSON.stringify(state) + "STATE";
}, 500));</script>"""


def build_entry(directory, name, grade, resolution):
    paths = (directory / (name + suffix) for suffix in (".h5", ".html", ".png"))
    return BatchEntry(name, grade, *paths, 20.5, 1.25, 0.01, resolution, 2e-6, 0)


@pytest.mark.parametrize("name", ["=1+2", "+a", "-a", "@a", " =a", "\t=a", '=a",b\n'])
def test_no_cell_is_a_formula_and_paths_remain_valid(tmp_path, name):
    entries = [build_entry(tmp_path, name, "improved", 3.0), BatchEntry("a", "failed", messages=(name,))]
    result, failure = csv.DictReader(io.StringIO(format_csv(entries, tmp_path), newline=""))
    assert (result["scan"], result["result"], failure["messages"]) == (f"./{name}", f"./{name}.h5", f"'{name}")
    assert (result["angle_motion"], result["resolution"], failure["resolution"]) == ("0.572958", "3.0", "")


@pytest.mark.slow
def test_index_shows_the_worst_first_with_names_as_text_in_a_browser(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    results = zip(NAMES, ("improved", "improved", "doubtful"), (3.0, 8.0, None), strict=True)
    entries = [build_entry(tmp_path, *result) for result in results]
    for entry in entries:
        imsave(entry.thumbnail, [[0, 1]])
    page = render_index([*entries, BatchEntry("bad", "failed", messages=(NAMES[0],))], tmp_path)
    (tmp_path / "index.html").write_text(page + PROBE_SCRIPT, encoding="utf-8")
    offline_flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}", "--window-size=500,900"]
    arguments = [*flags, *offline_flags, "--virtual-time-budget=2000", "--dump-dom", (tmp_path / "index.html").as_uri()]
    output = subprocess.run([browser, *arguments], capture_output=True, timeout=120).stdout
    state = json.loads(html.unescape(output.decode().split("STATE")[1]))
    assert [row[1].splitlines()[0] for row in state["rows"]] == ["bad", *NAMES[::-1]]
    assert NAMES[0] in state["rows"][0][1] and not state["bold"]
    assert " ".join(" ".join(state["rows"][2][2:]).split()) == "improved 1.25 px 0.57° 8.0 voxels 16 um 20.50"
    links = [os.fsdecode(unquote_to_bytes(link)) for link in state["links"]]
    assert links == [f"file://{entry.report}" for entry in entries[::-1]]
    assert state["widths"] == [2, 2, 2] and state["overflow"] <= 0
