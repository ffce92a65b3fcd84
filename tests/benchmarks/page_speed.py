"""What the HTML page costs to make and to use, with Chromium."""

import shutil
import time
from itertools import pairwise

from playwright.sync_api import sync_playwright

from skilleval.reports import to_html
from tests.benchmarks.measuring import Figure, require
from tests.reports.page_samples import many

ROUNDS = 3
SHAPES = ((50, 5, 300), (500, 5, 300), (2500, 1, 300), (500, 5, 10_000))  # cases, trials an arm, characters an output
STEPS = {"size": "MB", "make": "ms", "load": "ms", "filter": "ms", "open": "ms"}
PAINTED = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def measure(browser, results, file):
    """Milliseconds of CPU to make the page, and of the page's main thread to load it, filter it and open a case."""
    start = time.process_time()
    file.write_text(to_html(results))
    made = time.process_time() - start
    tab = browser.new_page()
    tab.goto(file.with_name("blank.html").as_uri())  # so that the page loads in the process that is measured
    session = tab.context.new_cdp_session(tab)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def clock():
        tab.evaluate(PAINTED)
        return next(m["value"] for m in session.send("Performance.getMetrics")["metrics"] if m["name"] == "ThreadTime")

    marks = [clock()]
    tab.goto(file.as_uri())
    marks.append(clock())
    for selector in ("#failures", "#cases a"):
        tab.evaluate("(selector) => document.querySelector(selector).click()", selector)
        marks.append(clock())
    require(tab.is_visible("dialog .arm >> nth=1"), "the case opens with both arms")
    tab.close()
    return [1000 * seconds for seconds in (made, *(after - before for before, after in pairwise(marks)))]


def page(scratch):
    """the HTML page for 5,000 trials, beside that for 500"""
    file, first = scratch / "page.html", None
    file.with_name("blank.html").touch()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for cases, trials, output in SHAPES:
            results = many(cases, trials, output=output)
            times = map(min, zip(*(measure(browser, results, file) for _ in range(ROUNDS)), strict=True))
            figures = [file.stat().st_size / 1e6, *times]
            if first is None:
                first = figures
                continue
            for (step, unit), figure, base in zip(STEPS.items(), figures, first, strict=True):
                yield Figure(f"{step}: {cases:,} cases, outputs of {output:,}", figure, "our 500 trials", base, unit)
