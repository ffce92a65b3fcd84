"""What the HTML page costs to make and to use, with Chromium: `python -m tests.benchmarks.page_speed`."""

import platform
import shutil
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from playwright.sync_api import sync_playwright

from skilleval.reports import to_html
from tests.reports.page_samples import many

ROUNDS = 3
SHAPES = ((50, 5, 300), (500, 5, 300), (2500, 1, 300), (500, 5, 10_000))  # cases, trials an arm, characters an output
PAINTED = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def measure(browser, results, file):
    """Milliseconds of CPU to make the page, and of the page's main thread to load it, filter it and open a case."""
    start = time.process_time()
    file.write_text(to_html(results))
    made = time.process_time() - start
    page = browser.new_page()
    page.goto(file.with_name("blank.html").as_uri())  # so that the page loads in the process that is measured
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def clock():
        page.evaluate(PAINTED)
        return next(m["value"] for m in session.send("Performance.getMetrics")["metrics"] if m["name"] == "ThreadTime")

    marks = [clock()]
    page.goto(file.as_uri())
    marks.append(clock())
    for selector in ("#failures", "#cases a"):
        page.evaluate("(selector) => document.querySelector(selector).click()", selector)
        marks.append(clock())
    assert page.is_visible("dialog .arm >> nth=1")
    page.close()
    return [1000 * seconds for seconds in (made, *(after - before for before, after in pairwise(marks)))]


def main(browser, file):
    print(f"Python {platform.python_version()}, Chromium {browser.version}, least CPU time of {ROUNDS} rounds")
    file.with_name("blank.html").touch()
    first = None
    for cases, trials, output in SHAPES:
        results = many(cases, trials, output=output)
        times = list(map(min, zip(*(measure(browser, results, file) for _ in range(ROUNDS)), strict=True)))
        first = first or times
        steps = zip(("make", "load", "filter", "open"), times, first, strict=True)
        said = ", ".join(f"{step} {taken:,.0f} ms ({taken / base:.1f} times)" for step, taken, base in steps)
        shape = f"{2 * cases * trials:,} trials of {cases:,} cases, outputs of {output:,}"
        print(f"{shape}: {file.stat().st_size / 1e6:.1f} MB, {said}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        main(playwright.chromium.launch(executable_path=shutil.which("chromium")), Path(scratch) / "page.html")
