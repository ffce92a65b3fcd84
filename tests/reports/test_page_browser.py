"""The page in Chromium. Every test also checks that it logs no error and makes no request."""

import re
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest
from attrs import evolve

from skilleval import Case, Entities, Entity, Finding, Reply, Results, Suite, ToolCall, TriggerResult, Verdict
from skilleval.core.trigger_result import TriggerRun
from skilleval.reports import to_html, to_markdown
from skilleval.store import ChangedFile, Changes, ResultStore, Run, RunSummary
from tests.core.records import crash, results, trial
from tests.reports.page_samples import example_run, many

OWN = r"file:///.*/report\.html(#.*)?"
HOSTILE = '</script><!--<script><img src=x onerror="document.title=1">{{7*7}}|../&amp;\x00\x1b\u202e'
SPELLED = HOSTILE.encode("unicode_escape").decode()
CONTRASTS = """() => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3).map((part) => part / 255)
    .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4))
    .reduce((sum, part, index) => sum + part * [0.2126, 0.7152, 0.0722][index], 0.05);
  const behind = (element) => {
    const colour = getComputedStyle(element).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour;
  };
  return [...document.body.querySelectorAll("*")]
    .filter((each) => each.checkVisibility() && [...each.childNodes].some((node) => node.data?.trim()))
    .map((each) => light(getComputedStyle(each).color) / light(behind(each)))
    .map((ratio) => Math.max(ratio, 1 / ratio));
}"""


@pytest.fixture(scope="module")
def browser(require_program, tmp_path_factory):
    if not (chromium := shutil.which("chromium")):
        require_program("Chromium is missing: apt-get install chromium")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        require_program("Playwright is missing: pip install playwright")
    with sync_playwright() as playwright:
        # No name resolves, so that the browser's own services reach nothing either.
        options = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        env = {"HOME": str(tmp_path_factory.mktemp("browser")), "PATH": "/usr/bin:/bin"}
        yield playwright.chromium.launch(executable_path=chromium, args=options, env=env)


def watched(page, faults):
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: re.fullmatch(OWN, request.url) or faults.append(request.url))
    return page


@pytest.fixture(scope="module")
def faults():
    return []


@pytest.fixture(scope="module")
def tab(browser, faults):
    """Shared, since a new one costs more than most tests do."""
    return watched(browser.new_page(permissions=["clipboard-read", "clipboard-write"]), faults)


@pytest.fixture
def visit(tab, faults, tmp_path_factory):
    def open_page(html, address="", *, page=tab, scheme="light", width=1280):
        file = tmp_path_factory.mktemp("page") / "report.html"
        file.write_text(html)
        page.set_viewport_size({"width": width, "height": 740})
        page.emulate_media(color_scheme=scheme)
        page.goto(file.as_uri() + address)
        return page

    faults.clear()
    yield open_page
    assert faults == []


@pytest.fixture(scope="module")
def runs():
    return []


@pytest.fixture
def example(runs, tmp_path):
    """Run once, but from inside a test, where no provider's variable is set."""
    if not runs:
        runs.append(example_run(tmp_path, faults=[True], sandbox=False))
    return runs[0]


def words(page, selector):
    return " ".join(" ".join(page.locator(selector).all_inner_texts()).split())


def rows(page, section):
    return page.locator(f"#{section} tbody tr:visible th").all_inner_texts()


def fits(page):
    wide = "(each) => each.scrollWidth > each.clientWidth"
    return not page.evaluate(f"[...document.querySelectorAll('html, .scroll, .card, dialog .body')].some({wide})")


def test_a_trial_is_shown_turn_by_turn_beside_its_baseline(visit, example):
    page = visit(to_html(example))
    page.click("#cases tr:has-text('minor-release') a")
    skill, baseline = page.locator(".arm").all()
    assert skill.bounding_box()["y"] == baseline.bounding_box()["y"]
    shown = words(page, ".arm >> nth=0")
    assert "skill opened" in shown
    assert "quote found It is there. export a report as CSV" in shown
    assert "User, turn 1 Write the release notes for Larkspur 2.4.0" in shown
    assert "Skill release-notes Read evals/files/minor.txt Write RELEASE_NOTES.md Agent I wrote" in shown
    assert "- Export a report as CSV. [LK-412]" in shown.partition("CHANGED FILES")[2]
    assert "FAIL RELEASE_NOTES.md matches /^## Fresh$/" in words(page, ".arm >> nth=1")
    skill.locator("summary:has-text('Read')").click()
    assert "#412 feat:" in skill.inner_text()


def test_a_case_in_error_opens_at_the_error_and_its_other_trials_can_be_chosen(visit, example):
    page = visit(to_html(example))
    page.click("#why a:text('breaking-changes')")
    assert "refused this request on purpose" in words(page, ".arm >> nth=0")
    page.click(".picker button:has(.pass)")
    assert "PASS" in words(page, ".arm >> nth=0 >> [aria-pressed=true]")
    assert "refused" not in words(page, ".arm >> nth=0")


def test_the_filter_and_the_search_leave_what_matches(visit, example):
    page = visit(to_html(example))
    page.check("#failures")
    assert rows(page, "cases") == ["fixes-only", "breaking-changes"]
    assert [row[:18] for row in rows(page, "triggers")] == ["Tell our customers"]
    assert words(page, "#said") == "2 of 3 cases and 1 of 8 queries match."
    page.click("#triggers a:visible")
    assert "Run 1: not opened announcements was opened at turn 1" in words(page, "dialog")
    page.click("dialog button:text('Close')")
    page.fill("#search", "FIXES")
    assert (rows(page, "cases"), rows(page, "triggers")) == (["fixes-only"], [])
    page.fill("#search", "")
    page.uncheck("#failures")
    assert (len(rows(page, "cases")), len(rows(page, "triggers"))) == (3, 8)


def test_the_filter_drops_a_suite_that_passed_and_keeps_a_case_that_passed_despite_an_error(visit):
    page = visit(to_html(results(trial(), name="sound") + results(trial(), trial(), crash(), name="shaky")))
    page.check("#failures")
    assert words(page, "#cases h3:visible") == "shaky"
    assert "PASS 2/2 (2 of 3 graded)" in words(page, "#cases tbody:visible")


def test_the_keyboard_alone_filters_opens_steps_and_comes_back(visit, example):
    page = visit(to_html(example))

    def tab_to(selector, key="Tab"):
        for _ in range(30):
            page.keyboard.press(key)
            if page.evaluate("(selector) => document.activeElement.matches(selector)", selector):
                assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "solid"
                return
        pytest.fail(f"{selector} can't be reached")

    tab_to("#failures")
    page.keyboard.press("Space")
    tab_to("#cases a")
    page.keyboard.press("Enter")
    assert words(page, "dialog h2") == "FAIL fixes-only"
    tab_to("dialog header button:not(:last-child)", "Shift+Tab")
    page.keyboard.press("Enter")
    assert words(page, "dialog h2") == "ERROR breaking-changes"
    page.keyboard.press("Escape")
    assert not page.is_visible("dialog")
    assert page.evaluate("document.activeElement.hash") == "#case-1"


def test_an_address_opens_its_case(visit, example):
    assert words(visit(to_html(example), "#case-1"), "dialog h2") == "FAIL fixes-only"


def test_copying_gives_the_markdown_report_or_offers_it_where_that_is_refused(visit, example):
    previous = results(trial())
    page = visit(to_html(example, previous=previous))
    page.click("#copy")
    page.wait_for_selector("#said:text('Copied')")
    assert page.evaluate("navigator.clipboard.readText()") == to_markdown(example, previous=previous)
    page.evaluate("delete Navigator.prototype.clipboard")  # as on a page that is served over plain HTTP
    page.click("#copy")
    assert page.input_value("textarea:focus") == to_markdown(example, previous=previous)


@pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 360)])
def test_it_fits_the_screen_and_all_text_stands_out(visit, example, tmp_path, scheme, width):
    store = ResultStore(tmp_path / "store")
    store.save(example)
    html = to_html(example, history=store.history())
    page = visit(html, scheme=scheme, width=width)
    assert ("255, 255, 255" in page.evaluate("getComputedStyle(detail).backgroundColor")) == (scheme == "light")
    assert "4/7 (7 of 9 graded) 2 in error" in words(page, "#history")
    assert fits(page)
    page.click("#cases a >> nth=2")
    assert fits(page)
    assert min(page.evaluate(CONTRASTS)) >= 4.5


def test_committed_results_keep_their_figures_and_say_what_is_absent(visit, example, tmp_path):
    ResultStore(tmp_path / "store").save(example)
    shutil.copytree(tmp_path / "store", tmp_path / "clone", ignore=shutil.ignore_patterns(".history"))
    clone = ResultStore(tmp_path / "clone")
    fresh = visit(to_html(example))
    assert "not at hand" not in words(fresh, "header")
    figures = {part: words(fresh, part) for part in (".counts", "#lift", "#cases tr:has-text('breaking-changes')")}
    page = visit(to_html(clone.load(), history=clone.history()))
    assert "are not at hand" in words(page, "header")
    assert "holds no runs" in words(page, "#history")
    assert {part: words(page, part) for part in figures} == figures
    page.click("#cases tr:has-text('fixes-only') a")
    shown = words(page, ".arm >> nth=0")
    assert "FAIL RELEASE_NOTES.md matches /^## Mended$/ RELEASE_NOTES.md is" in shown
    assert shown.endswith(
        "The conversation is not kept with this result. CHANGED FILES The changed files are not known."
    )


def test_turns_files_and_entities_of_every_kind_and_no_prompt_for_a_stale_result(visit):
    files = (
        ChangedFile(path="a.png", change="made", size=3, content=lambda: b"\x89\0P"),
        ChangedFile(path="big.csv", change="changed", size=9_000_000),
        ChangedFile(path="old.txt", change="deleted"),
        ChangedFile(path="latest", change="made", kind="link", target="a.png"),
    )
    changes = Changes(files=files, omitted=7, entities=Entities((Entity("bob", "student"),)))
    replies = Reply("Hello.", tool_calls=[ToolCall("Bash", {"command": "ls"})]), Reply("Bye.", stop_reason="timeout")
    case = Case("a", turns=["Hi.", "Go, with sk-12345678."], env={"API_KEY": "sk-12345678"})
    run = Results.from_trials(Suite("s", [case]), [trial(replies=replies, changes=changes)])
    page = visit(to_html(run), "#case-0")
    page.click("summary:has-text('Entities')")
    shown = words(page, "dialog")
    assert "ended by timeout" in shown
    assert "User, turn 1 Hi. Bash ls Agent Hello. User, turn 2 Go, with [secret]. Agent Bye. This agent can't" in shown
    assert "a.png made 3 bytes, binary big.csv changed 9,000,000 bytes, content not kept old.txt deleted" in shown
    assert "latest made link to a.png and 7 more" in shown
    assert '"id": "bob"' in shown
    stale = words(visit(to_html(evolve(run, cases=(evolve(run.cases[0], stale=True),))), "#case-0"), "dialog")
    assert "the case may have changed since" in stale
    assert "Hi." not in stale


def test_hostile_text_stays_text_everywhere(visit):
    bad, name = HOSTILE + "\ud800", HOSTILE + "w" * 200
    reply = Reply(bad, tool_calls=[ToolCall(bad, {bad: bad, "data": [bad]}, output=bad, failed=True)], notes=[bad])
    changes = Changes(files=(ChangedFile(path=bad, change="made", content=lambda: b"</pre><img src=y>"),))
    verdict = Verdict("fail", text=bad, evidence=bad, reason=bad)
    trials = [
        trial(name, [verdict], model=name, arm=arm, reply=reply, changes=changes) for arm in ("skill", "baseline")
    ]
    run = results(*trials, crash(name, bad, model=name), name=name, findings=[Finding(Path("a"), 1, bad, "error", bad)])
    attempt = TriggerRun(activated={bad: 1}, denied={"x": bad}, reply=reply)
    query = TriggerResult(suite=name, query=bad, should_trigger=True, skill=name, model=name, attempts=[attempt])
    summary = RunSummary(suites=(bad,), models=(bad,))
    history = [Run(id="a", state="finished", label=bad, branch=bad, started=datetime.now(UTC), summary=summary)]
    html = to_html(evolve(run, triggers=(query,)), previous=run, history=history)
    page = visit(html, width=360)
    assert SPELLED in page.title()
    for part in ("h1", "#why", "#suites", "#lift", "#cases", "#triggers", "#history"):
        assert SPELLED in words(page, part)
    for link in ("#cases a", "#triggers a"):
        page.click(link)
        assert SPELLED + "\\ud800" in words(page, "dialog .body")
        assert not set("\x00\x1b\u202e") & set(page.inner_text("body"))
        assert (page.locator("img").count(), page.locator("script").count()) == (0, 3)
        assert fits(page)
        page.keyboard.press("Escape")


def test_the_policy_stops_markup_that_is_not_ours(visit, faults):
    page = visit(to_html(results(trial())).replace("<main>", "<main><script>document.title = 'ran'</script>"))
    assert page.title().startswith("PASS")
    assert "Content Security Policy" in faults.pop()


def test_of_many_cases_only_what_is_asked_for_is_shown(visit):
    page = visit(to_html(many(625, 1)))
    assert len(rows(page, "cases")) == 100
    assert page.locator(".arm").count() == 0
    page.click("#cases button:text('Show more')")
    assert words(page, "#cases .more span") == "600 of 625 cases shown"
    page.check("#failures")
    assert rows(page, "cases") == [f"case-{number}" for number in range(9, 625, 10)]
    page.click("#cases tr:has-text('case-619') a")
    assert "Done with 619 skill 0." in words(page, "dialog")


def test_without_script_the_tables_are_whole(visit, browser, faults):
    page = visit(to_html(many(120, 1)), page=watched(browser.new_page(java_script_enabled=False), faults))
    assert len(rows(page, "cases")) == 120
    assert not page.is_visible("#copy")
