"""Listing the tests and cases that files declare now, with their policies."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from attrs import frozen

from skilleval.core.case import Policy
from skilleval.core.errors import LoadError
from skilleval.core.skill import Installation
from skilleval.core.suite import Suite
from skilleval.core.text import shorten
from skilleval.core.validators import StrPath
from skilleval.loaders.load import load_suites
from skilleval.runner.options import as_suites
from skilleval.workspace.inputs import Fingerprinter

_NOTHING_COLLECTED = 5  # an exit code of pytest


@frozen
class Version:
    """The digests of a test itself, without the skill, agent or judge. `case` is `None` if only a run can tell it."""

    case: str | None
    checks: str

    def matches(self, other: "Version") -> bool:
        return self.checks == other.checks and (self.case == other.case or None in (self.case, other.case))


@frozen(kw_only=True)
class Declaration:
    """One test or case as its file declares it.

    `path` is the file with its policy, and `line` is set if that is Python. `nodes` are its pytest node ids.
    """

    suite: str
    id: str
    policy: Policy
    version: Version
    path: Path | None
    line: int | None = None
    nodes: tuple[str, ...] = ()
    needs_model: bool = False
    loaded: Suite | None = None

    @property
    def key(self) -> tuple[str, str]:
        return self.suite, self.id


def declared_in(given: Suite | StrPath, pytest_args: Sequence[str] = ()) -> list[Declaration]:
    """List the tests and cases in a suite, a file or a folder. A folder may hold both eval files and pytest files."""
    if isinstance(given, Suite):
        return _of_suites([given])
    path = Path(given).expanduser().absolute()
    if not path.exists():
        raise LoadError("does not exist. Name a test file, an eval file or a folder.", path)
    if path.suffix == ".py":
        return _of_tests(path, pytest_args)
    if not path.is_dir():
        return _of_suites(as_suites(path))
    has_tests = any(any(path.rglob(pattern)) for pattern in ("test_*.py", "*_test.py"))
    tests = _of_tests(path, pytest_args) if has_tests else []
    return list({each.key: each for each in (*tests, *_of_suites(load_suites(path)))}.values())


def _of_suites(suites: Iterable[Suite]) -> list[Declaration]:
    found, fingerprinter = [], Fingerprinter()
    for suite in suites:
        if unread := next((finding for finding in suite.findings if finding.rule == "unreadable-file"), None):
            raise LoadError(unread.message, unread.path, unread.line)
        for case in suite.cases:
            parts = fingerprinter.of(case, Installation())
            version = Version(parts.case, parts.checks)
            found.append(
                Declaration(
                    suite=suite.name, id=case.id, policy=case.policy, version=version, path=case.source, loaded=suite
                )
            )
    return found


def _of_tests(path: Path, pytest_args: Sequence[str]) -> list[Declaration]:
    with tempfile.TemporaryDirectory(prefix="skilleval-") as folder:
        listing = Path(folder, "listing.json")
        done = run_pytest([str(path), *pytest_args, "--collect-only", f"--skilleval-list={listing}"])
        if done.returncode not in (0, _NOTHING_COLLECTED) or not listing.exists():
            raise LoadError(f"can't be collected by pytest. Fix this:\n{shorten(done.stdout, 4000)}", path)
        rows = json.loads(listing.read_bytes())
    nodes: dict[tuple[str, str], dict[str, None]] = {}
    for row in rows:
        nodes.setdefault((row["suite"], row["id"]), {})[row["node"]] = None
    return [
        Declaration(
            suite=row["suite"],
            id=row["id"],
            policy=row["policy"],
            version=Version(row["case"], row["checks"]),
            path=row["path"] and Path(row["path"]),
            line=row["line"],
            nodes=tuple(nodes[key]),
            needs_model=row["needs_model"],
        )
        for key, row in {(row["suite"], row["id"]): row for row in rows}.items()
    ]


def run_pytest(arguments: Sequence[str]) -> "subprocess.CompletedProcess[str]":
    """Run pytest in a new process, since it imports the project's code. `RUN_EVALS` is unset, as in a pull request."""
    kept = {name: value for name, value in os.environ.items() if name != "RUN_EVALS"}
    return subprocess.run(
        [sys.executable, "-B", "-m", "pytest", "-q", "--color=no", *arguments],
        env={**kept, "PYTHONIOENCODING": "utf-8"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
