"""Measure skilleval beside its peers. It exits with 1 if a target is missed. docs/performance.md has the method."""

import argparse
import contextlib
import importlib.metadata
import os
import pkgutil
import platform
import tempfile
from pathlib import Path

# By name, so that a row needs only its own peer to be installed.
USUAL = {
    "instant": "functions:instant",
    "memory": "functions:memory",
    "scaling": "functions:scaling",
    "sandbox": "workspace_cost:sandbox",
    "waiting": "functions:waiting",
    "claude": "claude_code:claude",
    "offered": "skill_copies:offered",
    "packages": "skill_copies:packages",
    "import": "importing:importing",
    "inspect": "functions:inspect",
}
FURTHER = {
    "landlock": "workspace_cost:with_landlock",
    "loading": "loading:loading",
    "store": "store_cost:store",
    "page": "page_speed:page",
}
ROWS = USUAL | FURTHER
LINE = "| {:<40} | {:>9} | {:<21} | {:>9} | {:>6} | {:>6} | {:<6} |"


def chosen_rows():
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"by default {', '.join(USUAL)}; or {', '.join(FURTHER)}")
    names = parser.parse_args().rows or list(USUAL)
    if unknown := [name for name in names if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}. Choose from {', '.join(ROWS)}.")
    return [pkgutil.resolve_name(f"{__package__}.{ROWS[name]}") for name in names]


def setting():
    yield f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    yield f"{os.cpu_count()} cores with a load of {os.getloadavg()[0]:.1f}"
    for package in ("skilleval", "pydantic-evals", "inspect-ai", "claude-agent-sdk"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            yield f"{package} {importlib.metadata.version(package)}"


def line(figure):
    ours, theirs = (f"{value:,.{3 if value < 10 else 1}f} {figure.unit}" for value in (figure.ours, figure.theirs))
    target = ("", "") if figure.target is None else (f"{figure.target:g}", "MISSED" if figure.missed else "met")
    return LINE.format(figure.work, ours, figure.peer, theirs, f"{figure.ratio:.3f}", *target)


def main():
    rows, missed = chosen_rows(), False
    print(", ".join(setting()), end="\n\n")
    print(LINE.format("work", "skilleval", "beside", "peer", "ratio", "target", ""))
    print(LINE.replace("{:", "{:-").format(*[""] * 7), flush=True)
    for row in rows:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["HOME"] = scratch  # No side may read a login, or leave files in the real one.
            for figure in row(Path(scratch)):
                print(line(figure), flush=True)
                missed |= figure.missed
    return missed


if __name__ == "__main__":
    raise SystemExit(main())
