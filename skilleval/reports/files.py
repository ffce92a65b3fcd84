"""Reports as files."""

import contextlib
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError, SkillEvalError
from skilleval.core.results import Results, suites_of
from skilleval.reading.paths import to_native
from skilleval.reports.blocks import escape_markdown
from skilleval.reports.case_markdown import case_markdown
from skilleval.reports.json_reports import (
    to_json,
    to_tool_log,
)
from skilleval.reports.markdown import to_markdown


def write_evaluation(
    results: Results, directory: str | os.PathLike[str], *, previous: Results | None = None
) -> tuple[Path, Path]:
    """Write `EVALUATION.md` and `EVALUATION.json` in `directory`, replacing earlier ones, and return their paths."""
    markdown, data = to_markdown(results, previous=previous), to_json(results, previous=previous)
    with _output_folder(directory) as folder:
        return _write_file(folder / "EVALUATION.md", markdown), _write_file(folder / "EVALUATION.json", data)


# MERGED FROM reports.run_folder: A folder for one run: a summary, and a Markdown file for each case whose name starts with its status.


_LONGEST_PART = 60  # bytes; a name has up to three, and file systems take 255


def write_run_folder(results: Results, directory: str | os.PathLike[str], *, when: datetime | None = None) -> Path:
    """Write a new folder in `directory`, named for `when` in UTC (by default now), and return it.

    It holds `summary.md`, `tool-calls.jsonl` and for each case a file such as `FAIL_top-months.md`, with every trial.
    """
    if not isinstance(when, datetime | None):
        raise ArgumentError(f"when is a datetime, not {when!r}.")
    summary = to_markdown(results, limit=None)
    named = dict(_names(results))
    links = "".join(f"- [{escape_markdown(name)}]({name})\n" for name in sorted(named))
    written = {(suite.name, case.id): case for suite in suites_of(results) for case in suite.cases}
    with _output_folder(directory) as parent:
        folder = _new_folder(parent, f"{(when or datetime.now(UTC)).astimezone(UTC):%Y-%m-%dT%H-%M-%SZ}")
        _write_file(folder / "summary.md", summary + (f"\n## Files\n\n{links}" if links else ""))
        _write_file(folder / "tool-calls.jsonl", to_tool_log(results))
        for name, case in named.items():
            _write_file(folder / to_native(name), case_markdown(case, written.get((case.suite, case.id))))
    return folder


def _new_folder(parent: Path, stamp: str) -> Path:
    numbers = itertools.count(2)
    folder = parent / stamp
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = parent / f"{stamp}-{next(numbers)}"
        else:
            return folder


def _names(results: Results) -> Iterator[tuple[str, CaseResult]]:
    """Names that differ on a file system that ignores case, too."""
    suites, models = (len({getattr(case, part) for case in results.cases}) > 1 for part in ("suite", "model"))
    taken: dict[str, int] = {}
    for case in results.cases:
        parts = (*[case.suite] * suites, case.id, *[case.model] * models)
        stem = "_".join((case.status.upper(), *map(_slug, parts)))
        key = stem.upper().casefold()
        taken[key] = taken.get(key, 0) + 1
        yield f"{stem}.md" if taken[key] == 1 else f"{stem}_{taken[key]}.md", case


def _slug(text: str) -> str:
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text))
    return "-".join(words).encode()[:_LONGEST_PART].decode(errors="ignore").rstrip("-") or "unnamed"


@contextlib.contextmanager
def _output_folder(directory: str | os.PathLike[str]) -> Iterator[Path]:
    """The folder, made if need be."""
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        raise SkillEvalError(
            f"Can't write a report in {folder}: {error}. Give a folder that can be written."
        ) from error


def _write_file(path: Path, text: str) -> Path:
    """UTF-8 with `\\n` everywhere. An earlier file stays whole until the new one is."""
    draft = path.with_name(f".{os.urandom(6).hex()}.tmp")
    try:
        draft.write_bytes(text.encode())
        return draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
