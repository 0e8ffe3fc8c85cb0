"""The report in a real browser: on a phone, and on paper."""

import io
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from playwright.sync_api import sync_playwright
from pypdf import PdfReader

from otsynth_nb import OTSynth, Sites, estimate_effects, write_report

NAMES = os.environ.get("OTSYNTH_BROWSER"), "chromium", "chromium-browser", "google-chrome"
BROWSER = next(filter(None, map(shutil.which, filter(None, NAMES))), None)
OFFLINE = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
PRINTED_WIDTH = round(178 / 25.4 * 96)  # pixels: A4 less its margins

pytestmark = [
    pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome on the PATH, or in OTSYNTH_BROWSER"),
    pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning"),
]


def several(kind):
    """Six visits, or enough genes to be ranked and cut short."""
    rng, count = np.random.default_rng(0), 6 if kind == "visits" else 41
    table = pd.DataFrame({"site": [f"University Hospital {i % 2}" for i in range(160)], "arm": np.arange(160) // 80})
    names = [f"End of week {4 * j}" if kind == "visits" else f"ENSG{j:011}.10" for j in range(count)]
    values = 1000 * (rng.normal(5, 1, (160, count)) + np.outer(table["arm"], np.linspace(-1, 2, count)))
    table = table.join(pd.DataFrame(values, columns=names))
    design = {"site": "site", "target": "University Hospital 0", "arm": "arm", "control": 0, "treated": 1}
    if kind == "genes":
        return Sites.from_table(table, **design, outcome=names)
    table = table.reset_index().melt(["index", "site", "arm"], names, "visit", "y")
    return Sites.from_table(table, **design, outcome="y", patient="index", visit="visit")


def trial(kind):
    if kind in ("visits", "genes"):
        return several(kind)
    n_sites, options = {"binary": (12, {}), "time": (3, {"event": "died"}), "score": (2, {"confounders": "age"})}[kind]
    rng, n = np.random.default_rng(0), 120 * n_sites
    table = pd.DataFrame({"site": [f"University Hospital {i % n_sites}" for i in range(n)], "age": rng.normal(size=n)})
    table["arm"] = 1 * (rng.random(n) < 0.5)
    times = 400 * rng.exponential(1 + table["arm"])
    outcomes = {"binary": times < 200, "time": times.clip(max=900).round(), "score": 1000 * np.log(times)}
    table = table.assign(y=outcomes[kind], died=times < 900)
    design = {"site": "site", "target": "University Hospital 0", "arm": "arm", "control": 0, "treated": 1}
    return Sites.from_table(table, **design, outcome="y", **options)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=[f"--{flag}" for flag in OFFLINE.split()])


@pytest.fixture(scope="module", params=["binary", "time", "score", "visits", "genes"])
def report(request, tmp_path_factory):
    """The file, and for each size of image the height of its smallest text in dots, and any text that is cut off."""
    smallest, cut, save = {}, [], Figure.savefig

    def measured(figure, *arguments, **options):
        drawn, draw = [], Text.draw
        patch.setattr(Text, "draw", lambda text, renderer: (drawn.append(text), draw(text, renderer)))
        save(figure, *arguments, **options)
        patch.setattr(Text, "draw", draw)
        texts, size = [text for text in drawn if text.get_visible() and text.get_text().strip()], figure.bbox.size
        dots = min(text.get_fontsize() for text in texts) * figure.dpi / 72
        smallest[round(size[0])] = min(dots, smallest.get(round(size[0]), np.inf))
        corners = {text.get_text(): text.get_window_extent().get_points() for text in texts}
        cut.extend(text for text, box in corners.items() if (box < -1).any() or (box > size + 1).any())

    path, model = tmp_path_factory.mktemp("report") / "report.html", OTSynth(random_state=0).fit(trial(request.param))
    names = {"outcome_name": "death or dependency at six months", "treated_name": "aspirin 300 mg daily"}
    effects = estimate_effects(model, benefit="lower" if request.param == "binary" else "higher")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", measured)
        write_report(model, path, effects=effects, **names, control_name="usual care")
    return path, smallest, cut


def opened(browser, path, width, media):
    page, asked = browser.new_page(viewport={"width": width, "height": 844}), []
    page.on("request", lambda request: asked.append(request.url))
    page.emulate_media(media=media)
    page.goto(path.as_uri())
    assert [url for url in asked if not url.startswith("data:")] == [path.as_uri()]
    return page


def smallest_text(page, smallest):
    """In pixels, over all the figures as they are shown."""
    scale = "i => [i.naturalWidth, Math.min(i.clientWidth / i.naturalWidth, i.clientHeight / i.naturalHeight)]"
    return min(
        smallest[width] * shown
        for width, shown in page.evaluate(f"[...document.images].filter(i => i.clientWidth).map({scale})")
    )


def too_wide(page, tables):
    found = f"[document.documentElement, ...document.querySelectorAll('{tables}')]"
    return page.evaluate(f"{found}.filter(e => e.scrollWidth > e.clientWidth).map(e => e.innerText.slice(0, 80))")


def test_a_phone_shows_the_answer_first_and_every_figure_legibly(browser, report):
    path, smallest, cut = report
    page = opened(browser, path, 390, "screen")
    assert too_wide(page, "#section-2 .table, #section-3 .table") == []  # the record's tables may scroll in their box
    assert cut == [] and smallest_text(page, smallest) >= 10
    chance = page.get_by_text("The chance of a benefit").bounding_box()
    assert chance["y"] + chance["height"] < 844


def test_it_prints_on_a4(browser, report):
    path, smallest, _ = report
    page = opened(browser, path, PRINTED_WIDTH, "print")
    assert too_wide(page, ".table") == [] and smallest_text(page, smallest) * 72 / 96 >= 6.5  # points
    headings, images = page.locator("h2").all_inner_texts(), page.locator("figure").count()
    sheets = PdfReader(io.BytesIO(page.pdf(prefer_css_page_size=True))).pages
    assert all(np.allclose(list(map(float, sheet.mediabox[2:])), [595, 842], atol=1.5) for sheet in sheets)
    lines = [[line for line in sheet.extract_text().splitlines() if not line.strip().isdigit()] for sheet in sheets]
    assert "Plan on" in " ".join(lines[0]) and len(sheets[0].images) >= 1
    assert sum(len(sheet.images) for sheet in sheets) == images  # one that was split would be on two sheets
    assert all(own and own[-1].strip() not in headings for own in lines)
