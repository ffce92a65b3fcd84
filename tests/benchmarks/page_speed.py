"""What the HTML page costs to make and to use, with Chromium: `python -m tests.benchmarks.page_speed`."""

import platform
import shutil
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from skilleval.reports.page.render import to_html
from tests.reports.page_samples import many

ROUNDS = 3
SHAPES = ((50, 5, 300), (500, 5, 300), (2500, 1, 300), (500, 5, 10_000))  # cases, trials an arm, characters an output
PAINTED = "await new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
LOAD = f"async () => {{ {PAINTED}; return performance.now(); }}"
CLICK = f"""async (selector) => {{
  const start = performance.now();
  document.querySelector(selector).click();
  {PAINTED};
  return performance.now() - start;
}}"""


def measure(browser, results, file):
    """Milliseconds to make the page, load it, filter it and open the first case."""
    start = time.process_time()
    file.write_text(to_html(results))
    made = 1000 * (time.process_time() - start)
    page = browser.new_page()
    page.goto(file.as_uri())
    times = made, page.evaluate(LOAD), page.evaluate(CLICK, "#failures"), page.evaluate(CLICK, "#cases a")
    assert page.is_visible("dialog .arm >> nth=1")
    page.close()
    return times


def main(browser, file):
    print(f"Python {platform.python_version()}, Chromium {browser.version}, least of {ROUNDS} rounds")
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
