"""What the collected evals declare, as JSON for `skilleval.improve`, which can't import a project's tests."""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path

import pytest

from skilleval.pytest_plugin.evals import Eval
from skilleval.workspace.inputs import Fingerprinter


def write_listing(path: Path, evals: Mapping[pytest.Item, Eval]) -> None:
    fingerprinter, rows = Fingerprinter(), []
    for item, test in evals.items():
        assert isinstance(item, pytest.Function)
        row: dict[str, object] = {"suite": test.suite, "id": test.id, "policy": test.policy}
        row["node"] = "::".join((str(item.path), *(n.name for n in item.listchain() if isinstance(n, pytest.Class))))
        row["node"] = f"{row['node']}::{item.name}"
        row["needs_model"] = "skilleval_model" in item.fixturenames
        if loaded := test.loaded:
            parts, source = fingerprinter.of(loaded.case, loaded.suite.skills), loaded.case.source
            row |= {"case": parts.case, "checks": parts.checks, "path": source and str(source), "line": None}
        else:
            code = inspect.unwrap(item.function).__code__
            row |= {"case": None, "checks": test.version, "path": code.co_filename, "line": code.co_firstlineno}
        rows.append(row)
    path.write_text(json.dumps(rows), encoding="utf-8")
