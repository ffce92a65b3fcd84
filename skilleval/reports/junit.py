"""JUnit XML, which CI services show as tests."""

from collections.abc import Iterable, Iterator, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import describe_tally
from skilleval.core.finding import error_findings
from skilleval.core.results import Results
from skilleval.core.text import printable, shorten
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status
from skilleval.reports import overview, wording
from skilleval.reports.blocks import Block, Item, Section
from skilleval.reports.explanation import KEPT_WORKSPACES, explain, failed_checks
from skilleval.reports.figures import tally
from skilleval.reports.overview import SuiteOverview
from skilleval.reports.summary import summarize_triggers

_TAGS = {Status.FAIL: "failure", Status.ERROR: "error", Status.SKIP: "skipped"}
_COUNTS = {"failures": "failure", "errors": "error", "skipped": "skipped"}
_STALE = "stale: changed since it was run"


def to_junit(results: Results) -> str:
    """A `testsuite` for each suite and model, with a `testcase` for each case and trigger. The baseline is no test.

    Errors among the findings are failures. A run that ended early, and results that a store lacks, are errors.
    """
    root = Element("testsuites", name="skilleval")
    for entry in overview.suite_overviews(results):
        own = entry.results
        tests = [*map(_case, own.cases), *map(_trigger, own.triggers)]
        _suite(root, f"{entry.suite} on {entry.model}", tests, _properties(entry))
    found = error_findings(overview.sorted_findings(results))
    _suite(root, "findings", [_test(f"{f.rule} in {f.path or 'the suite'}", status, str(f)) for status, f in found])
    absent = (f"{each.suite} on {each.model or 'any model'}: {each.case or each.query}" for each in results.missing)
    _suite(root, "missing", [_test(name, Status.ERROR, "the store has no result") for name in absent])
    _count(root)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _suite(root: Element, name: str, tests: Sequence[Element], properties: Iterable[tuple[str, str]] = ()) -> None:
    if not tests:
        return
    suite = SubElement(root, "testsuite", name=_safe(name))
    if listed := [Element("property", name=key, value=_safe(value)) for key, value in properties]:
        SubElement(suite, "properties").extend(listed)
    seen: dict[str, int] = {}
    for test in tests:
        # CI services merge tests of one name, and may then show only the last.
        own = test.attrib["name"]
        seen[own] = seen.get(own, 0) + 1
        test.attrib.update(name=own if seen[own] == 1 else f"{own} ({seen[own]})", classname=_safe(name))
    suite.extend(tests)
    _count(suite)


def _count(group: Element) -> None:
    tests = list(group.iter("testcase"))
    group.set("tests", str(len(tests)))
    for name, tag in _COUNTS.items():
        group.set(name, str(sum(test.find(tag) is not None for test in tests)))
    if times := [float(test.attrib["time"]) for test in tests if "time" in test.attrib]:
        group.set("time", f"{sum(times):.3f}")


def _properties(entry: SuiteOverview) -> Iterator[tuple[str, str]]:
    yield from (("suite", entry.suite), ("model", entry.model))
    if triggers := entry.results.triggers:
        yield "trigger_score", wording.share(tally(trigger.status for trigger in triggers))
    if evals := entry.evals:
        yield "pass_rate", wording.share(evals.skill.tally)
        if evals.baseline:
            yield "baseline_pass_rate", wording.share(evals.baseline.tally)
            yield "lift", f"{evals.lift or 'unknown'}; {wording.opened(evals)}"


def _case(case: CaseResult) -> Element:
    said = [f"passes: {wording.rate(tally(trial.status for trial in case.trials))}", *[_STALE] * case.stale]
    if case.status is Status.FAIL:
        said += [f"{wording.FAILED_CHECK_PREFIX}: {check.text or 'unnamed check'}" for check in failed_checks(case)[:1]]
    elif case.status is Status.ERROR:
        said += [trial.error for trial in case.trials if trial.error][:1]
    details = _lines(section for section in explain([case]) if section.title != KEPT_WORKSPACES)
    if case.baseline:
        details.append(f"Baseline passes: {wording.rate(tally(trial.status for trial in case.baseline))}")
    return _test(case.id, case.status, "; ".join(said), details, [trial.seconds for trial in case.trials])


def _trigger(trigger: TriggerResult) -> Element:
    name = f"{trigger.skill} should {'' if trigger.should_trigger else 'not '}trigger: {shorten(trigger.query, 200)}"
    said = filter(None, (f"{describe_tally(trigger)} runs", trigger.error, trigger.void, _STALE * trigger.stale))
    details = _lines(summarize_triggers([trigger]))
    return _test(name, trigger.status, "; ".join(said), details, [run.seconds for run in trigger.attempts])


def _test(
    name: str, status: Status, message: str, details: Sequence[str] = (), seconds: Sequence[float | None] = ()
) -> Element:
    test = Element("testcase", name=_safe(name))
    if known := [each for each in seconds if each is not None]:
        test.set("time", f"{sum(known):.3f}")
    message = shorten(message, 600)
    note = (
        SubElement(test, _TAGS[status], message=_safe(message)) if status in _TAGS else SubElement(test, "system-out")
    )
    note.text = "\n".join(map(_safe, (message, *details)))
    return test


def _lines(blocks: Iterable[Block]) -> list[str]:
    return [line for block in blocks if isinstance(block, Section) for line in (block.title, *_points(block.items, 1))]


def _points(items: Sequence[Item], depth: int) -> Iterator[str]:
    for item in items:
        yield "  " * depth + item.text
        yield from _points(item.under, depth + 1)


def _safe(text: str) -> str:
    """XML 1.0 has no way to write most control characters, or these two."""
    return printable(text).replace("\ufffe", "\\ufffe").replace("\uffff", "\\uffff")
