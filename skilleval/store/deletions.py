"""Telling what an author deleted from what a caller only filtered out."""

from collections.abc import Sequence

from skilleval.core.errors import LoadError
from skilleval.core.suite import Suite
from skilleval.loaders.load import load_suite, load_suites
from skilleval.store.ledger import Ledger, Query


def queries_of(suite: Suite) -> list[Query]:
    only = suite.skills[0].name if suite.skills else ""
    return [Query(trigger.skill or only, trigger.query, trigger.should_trigger) for trigger in suite.triggers]


def drop_deleted(ledger: Ledger, suite: Suite) -> None:
    """Remove what came from a file and is now in none of the suite's files."""
    ids = {id for (_, id), entry in ledger.cases.items() if not entry.coded} - {case.id for case in suite.cases}
    queries = {query for _, query in ledger.triggers} - ledger.coded - set(queries_of(suite))
    if not (ids or queries):
        return
    wholes = _reloaded(suite)
    if not wholes or any(finding.rule == "unreadable-file" for whole in wholes for finding in whole.findings):
        return
    ids -= {case.id for whole in wholes for case in whole.cases}
    queries -= {query for whole in wholes for query in queries_of(whole)}
    ledger.cases = {key: entry for key, entry in ledger.cases.items() if key[1] not in ids}
    ledger.triggers = {key: result for key, result in ledger.triggers.items() if key[1] not in queries}


def drop_uncoded(ledger: Ledger, parts: Sequence[Suite]) -> None:
    """Remove what came from a suite built in Python, and is in none of the `parts` that now go by its name.

    A suite with no cases says nothing of cases, and one with no triggers nothing of those.
    """
    if any(suite.sources for suite in parts):
        return
    if ids := {id for suite in parts for id in (*(case.id for case in suite.cases), *suite._unselected)}:
        ledger.cases = {key: entry for key, entry in ledger.cases.items() if key[1] in ids or not entry.coded}
    if queries := {query for suite in parts for query in queries_of(suite)}:
        gone = ledger.coded - queries
        ledger.triggers = {key: result for key, result in ledger.triggers.items() if key[1] not in gone}


def _reloaded(suite: Suite) -> list[Suite]:
    """The suite as its files have it now, with the others of its skill or folder. Nothing, if that can't be told."""
    if not suite.sources:
        return []
    try:
        around = load_suites(suite.skills[0].path if suite.skills else suite.sources[0].parent)
        found = [whole for whole in around if whole.name == suite.name or set(whole.sources) & set(suite.sources)]
        covered = {source for whole in found for source in whole.sources}
        return [*found, *(load_suite(source) for source in suite.sources if source not in covered)]
    except LoadError:
        return []
