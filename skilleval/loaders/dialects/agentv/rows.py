"""Collecting the tests of an AgentV suite from the file itself, from other files and from scenarios."""

import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from attrs import Factory, define, evolve

from skilleval.core.errors import FixtureError, LoadError
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import mark_read
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Document, Value
from skilleval.reading.tree import Tree

TESTS = ("tests", "evalcases", "eval_cases")
ASSERT = ("assert", "assertions", "evaluators")
MAX_CASES = 100_000
TOO_MANY_CASES = f"expands to more than {MAX_CASES:,} cases. Split it."

# Internal keys of a test. The lone surrogate keeps them apart from an author's keys.
UNREADABLE = "\ud800 unreadable"
OWN_TEMPLATE = "\ud800 template"

_CASE_FILES = ("case.yaml", "case.yml")
_EXPECTED = re.compile(r"(?P<type>[a-z-]+)(?:\((?P<threshold>[\d.]+)\))?(?::(?P<value>.*))?", re.DOTALL)


@define
class RowReader:
    """Reads lists of tests. `sources` collects the other files and folders that they came from."""

    context: FileContext
    sources: list[Path] = Factory(list)

    def read(self, root: Value) -> list[Value]:
        """Return the suite's tests, and then each scenario's tests with each of its configs."""
        rows = list(self._read_list(root.first(*TESTS)))
        for number, scenario in enumerate(self._read_list(root["scenarios"], "scenarios"), 1):
            mark_read(scenario, "id", "description")
            configs, tests = list(scenario["config"].items()), list(self._read_list(scenario["tests"]))
            if len(rows) + len(configs) * len(tests) > MAX_CASES:
                raise scenario.error(TOO_MANY_CASES)
            for row, config in enumerate(configs or [scenario["config"]], 1):
                label = config["id"].optional_text() or f"scenario-{number}.{row}"
                rows += [_with_config(label, config, test, position) for position, test in enumerate(tests, 1)]
        return rows

    def _read_list(self, listed: Value, key: str = "tests") -> Iterator[Value]:
        for entry in listed.items():
            if not isinstance(entry.data, str):
                yield entry
                continue
            try:
                yield from self._read_reference(entry, key)
            except (FixtureError, LoadError) as error:
                # The entry becomes one case with an error, so that a run can't pass while its tests are missing.
                yield evolve(entry, data={"id": entry.text().strip() or key, UNREADABLE: error})

    def _read_reference(self, entry: Value, key: str) -> Iterator[Value]:
        """Yield the tests in the files or folders that a path or a glob names."""
        if references.is_program(entry):
            raise entry.error("tests that a program makes can't be loaded. Write them to a YAML or JSON Lines file.")
        paths = references.find_all(entry, self.context)
        common = Path(os.path.commonpath(paths))
        self.sources += paths if self.context.file.is_relative_to(common) else [common]
        for path in paths:
            if path.is_dir():
                yield from self._read_folders(entry, path)
            elif path.suffix.lower() == ".csv":
                yield from self._read_csv(path)
            else:
                root = self.context.include(path)
                yield from (root[key] or root).items()

    def _read_folders(self, entry: Value, path: Path) -> Iterator[Value]:
        if not (files := sorted(file for name in _CASE_FILES for file in path.glob(f"*/{name}"))):
            raise entry.error(f"no folder in {path} holds a case.yaml. Add one, or correct the path.")
        for file in files:
            case = self.context.include(
                references.find(evolve(entry, data=_relative_to_document(entry, file)), self.context)
            )
            own: dict[str, Any] = {"id": file.parent.name}
            if (file.parent / "workspace").is_dir():
                own[OWN_TEMPLATE] = "workspace"
            yield evolve(case, data=own | case.data) if isinstance(case.data, dict) else case

    def _read_csv(self, path: Path) -> Iterator[Value]:
        reader = csv.DictReader(io.StringIO(read_text(path)[0]))
        try:
            rows = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise LoadError(f"is not valid CSV: {error}. Check its quotes.", path, reader.line_num) from None
        if ragged := next((line for line, row in rows if None in row), None):
            raise LoadError("has more cells than the header. Put text with commas in quotes.", path, ragged)
        tree = Tree([_test_from_row(row) for _, row in rows], lambda: {(n,): line for n, (line, _) in enumerate(rows)})
        yield from self.context.included.setdefault(path, Document(path, tree)).root.items()


def _relative_to_document(entry: Value, file: Path) -> str:
    return os.path.relpath(file, entry.document.path.parent)


def _with_config(label: str, config: Value, test: Value, position: int) -> Value:
    """Merge a scenario's config into one of its tests."""
    if not isinstance(test.data, dict):
        return test
    config.mark_read()
    shared = config.data if isinstance(config.data, dict) else {}
    merged = shared | test.data | {"id": f"{label}/{test['id'].optional_text() or position}"}
    for key, own in test.data.items():
        if key in shared and isinstance(own, dict) and isinstance(shared[key], dict):
            merged[key] = shared[key] | own
        elif key in shared and key in ASSERT:
            merged[key] = [item.data for section in (config, test) for item in section[key].items()]
    return evolve(test, data=merged)


def _test_from_row(row: dict[str, str | None]) -> dict[str, Any]:
    test: dict[str, Any] = {"vars": {}, "assert": []}
    for column, cell in ((column.strip(), cell or "") for column, cell in row.items()):
        if re.fullmatch(r"__expected\d*", column):
            test["assert"] += [_assertion_from_cell(cell.strip())] if cell.strip() else []
        elif column == "id" or column.startswith("__"):
            test[column.removeprefix("__")] = cell
        else:
            test["vars"][column] = cell
    return test


def _assertion_from_cell(cell: str) -> dict[str, Any]:
    if cell.startswith("file://"):
        return {"type": "python", "value": cell}
    found = _EXPECTED.fullmatch(cell)
    if not found or not (found["value"] or found["threshold"] or found["type"] == "is-json"):
        return {"type": "equals", "value": cell}
    kind, value = found["type"], (found["value"] or "").strip()
    several = [part.strip() for part in value.split(",")] if kind.endswith(("-any", "-all")) else value
    return {"type": "llm-rubric" if kind == "grade" else kind, "value": several, "threshold": found["threshold"]}
