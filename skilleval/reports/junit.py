"""The JUnit XML report, which CI services show as tests."""

from collections.abc import Iterable, Iterator, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from skilleval.core.case_result import CaseResult
from skilleval.core.caveats import PASSED_ON_RETRY
from skilleval.core.comparison import describe_tally
from skilleval.core.finding import error_findings
from skilleval.core.results import Results
from skilleval.core.text import printable, shorten
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.blocks import Block, Item, Section
from skilleval.reports.explanation import KEPT_WORKSPACES, explain, failed_checks
from skilleval.reports.figures import tally
from skilleval.reports.overview import SuiteOverview, sorted_findings, suite_overviews
from skilleval.reports.summary import summarize_triggers

_TAGS = {Status.FAIL: "failure", Status.ERROR: "error", Status.SKIP: "skipped"}
_COUNTS = {"failures": "failure", "errors": "error", "skipped": "skipped"}
_STALE = "stale: changed since it was run"


def to_junit(results: Results) -> str:
    """Report results as JUnit XML: a `testsuite` for each suite and model, a `testcase` for each case and trigger.

    The baseline is not a test. Errors among the findings are failures. A run that ended early, and results that a store
    lacks, are errors.

    Args:
        results: The results to report.

    Returns:
        The XML text.

    Raises:
        SkillEvalError: If `results` is not a `Results`.
    """
    root = Element("testsuites", name="skilleval")
    for overview in suite_overviews(results):
        part = overview.results
        tests = [*map(_case, part.cases), *map(_trigger, part.triggers)]
        _add_suite(root, f"{overview.suite} on {overview.model}", tests, _properties(overview))
    errors = error_findings(sorted_findings(results))
    _add_suite(
        root, "findings", [_test(f"{f.rule} in {f.path or 'the suite'}", status, str(f)) for status, f in errors]
    )
    missing = (f"{each.suite} on {each.model or 'any model'}: {each.case or each.query}" for each in results.missing)
    _add_suite(root, "missing", [_test(name, Status.ERROR, "the store has no result") for name in missing])
    _set_counts(root)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _add_suite(root: Element, name: str, tests: Sequence[Element], properties: Iterable[tuple[str, str]] = ()) -> None:
    if not tests:
        return
    suite = SubElement(root, "testsuite", name=_xml_text(name))
    if listed := [Element("property", name=key, value=_xml_text(value)) for key, value in properties]:
        SubElement(suite, "properties").extend(listed)
    seen: dict[str, int] = {}
    for test in tests:
        # CI services merge tests of one name, and may then show only the last.
        test_name = test.attrib["name"]
        seen[test_name] = seen.get(test_name, 0) + 1
        test.attrib.update(
            name=test_name if seen[test_name] == 1 else f"{test_name} ({seen[test_name]})", classname=_xml_text(name)
        )
    suite.extend(tests)
    _set_counts(suite)


def _set_counts(group: Element) -> None:
    tests = list(group.iter("testcase"))
    group.set("tests", str(len(tests)))
    for name, tag in _COUNTS.items():
        group.set(name, str(sum(test.find(tag) is not None for test in tests)))
    if times := [float(test.attrib["time"]) for test in tests if "time" in test.attrib]:
        group.set("time", f"{sum(times):.3f}")


def _properties(overview: SuiteOverview) -> Iterator[tuple[str, str]]:
    yield from (("suite", overview.suite), ("model", overview.model))
    if triggers := overview.results.triggers:
        yield "trigger_score", wording.share(tally(trigger.status for trigger in triggers))
    if evals := overview.evals:
        yield "pass_rate", wording.share(evals.skill.tally)
        if evals.baseline:
            yield "baseline_pass_rate", wording.share(evals.baseline.tally)
            yield "lift", f"{evals.lift or 'unknown'}; {wording.opened(evals)}"


def _case(case: CaseResult) -> Element:
    parts = [f"passes: {wording.rate(tally(trial.status for trial in case.trials))}", *[_STALE] * case.stale]
    parts += [PASSED_ON_RETRY] * case.passed_on_retry
    if case.status is Status.FAIL:
        parts += [
            f"{wording.FAILED_CHECK_PREFIX}: {check.text or 'unnamed check'}" for check in failed_checks(case)[:1]
        ]
    elif case.status is Status.ERROR:
        parts += [trial.error for trial in case.trials if trial.error][:1]
    details = _lines(section for section in explain([case]) if section.title != KEPT_WORKSPACES)
    if case.baseline:
        details.append(f"Baseline passes: {wording.rate(tally(trial.status for trial in case.baseline))}")
    return _test(case.id, case.status, "; ".join(parts), details, [trial.seconds for trial in case.trials])


def _trigger(trigger: TriggerResult) -> Element:
    name = f"{trigger.skill} should {'' if trigger.should_trigger else 'not '}trigger: {shorten(trigger.query, 200)}"
    marks = _STALE * trigger.stale, PASSED_ON_RETRY * trigger.passed_on_retry
    parts = filter(None, (f"{describe_tally(trigger)} runs", trigger.error, trigger.void, *marks))
    details = _lines(summarize_triggers([trigger]))
    return _test(name, trigger.status, "; ".join(parts), details, [run.seconds for run in trigger.attempts])


def _test(
    name: str, status: Status, message: str, details: Sequence[str] = (), seconds: Sequence[float | None] = ()
) -> Element:
    test = Element("testcase", name=_xml_text(name))
    if times := [each for each in seconds if each is not None]:
        test.set("time", f"{sum(times):.3f}")
    message = shorten(message, 600)
    note = (
        SubElement(test, _TAGS[status], message=_xml_text(message))
        if status in _TAGS
        else SubElement(test, "system-out")
    )
    note.text = "\n".join(map(_xml_text, (message, *details)))
    return test


def _lines(blocks: Iterable[Block]) -> list[str]:
    return [
        line for block in blocks if isinstance(block, Section) for line in (block.title, *_item_lines(block.items, 1))
    ]


def _item_lines(items: Sequence[Item], depth: int) -> Iterator[str]:
    for item in items:
        yield "  " * depth + item.text
        yield from _item_lines(item.children, depth + 1)


def _xml_text(text: str) -> str:
    """Escape what XML 1.0 can't contain: most control characters, U+FFFE and U+FFFF."""
    return printable(text).replace("\ufffe", "\\ufffe").replace("\uffff", "\\uffff")
