"""Write reports to disk: the `EVALUATION` files, and a folder for each run."""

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

_MAX_SLUG_BYTES = 60  # A file name has up to three slugs, and file systems allow 255 bytes.


def write_evaluation(
    results: Results, directory: str | os.PathLike[str], *, previous: Results | None = None
) -> tuple[Path, Path]:
    """Write `EVALUATION.md` and `EVALUATION.json` in `directory`, replacing earlier ones.

    Args:
        results: The results to report.
        directory: The folder to write in. It is created if needed.
        previous: Earlier results, to report what has changed since.

    Returns:
        The paths of the Markdown file and the JSON file.

    Raises:
        SkillEvalError: If an argument is invalid, or the folder can't be written.
    """
    markdown, data = to_markdown(results, previous=previous), to_json(results, previous=previous)
    with _output_folder(directory) as folder:
        return _write_file(folder / "EVALUATION.md", markdown), _write_file(folder / "EVALUATION.json", data)


def write_run_folder(results: Results, directory: str | os.PathLike[str], *, when: datetime | None = None) -> Path:
    """Write a new folder for this run in `directory`, named after its time in UTC.

    It has `summary.md`, `tool-calls.jsonl`, and for each case a file such as `FAIL_top-months.md` with every trial.

    Args:
        results: The results to report.
        directory: The parent of the new folder. It is created if needed.
        when: The time in the folder's name. The default is now.

    Returns:
        The path of the new folder.

    Raises:
        SkillEvalError: If an argument is invalid, or the folder can't be written.
    """
    if not isinstance(when, datetime | None):
        raise ArgumentError(f"when is a datetime, not {when!r}.")
    summary = to_markdown(results, limit=None)
    by_file_name = dict(_file_names(results))
    links = "".join(f"- [{escape_markdown(name)}]({name})\n" for name in sorted(by_file_name))
    cases = {(suite.name, case.id): case for suite in suites_of(results) for case in suite.cases}
    with _output_folder(directory) as parent:
        folder = _new_folder(parent, f"{(when or datetime.now(UTC)).astimezone(UTC):%Y-%m-%dT%H-%M-%SZ}")
        _write_file(folder / "summary.md", summary + (f"\n## Files\n\n{links}" if links else ""))
        _write_file(folder / "tool-calls.jsonl", to_tool_log(results))
        for name, case in by_file_name.items():
            _write_file(folder / to_native(name), case_markdown(case, cases.get((case.suite, case.id))))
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


def _file_names(results: Results) -> Iterator[tuple[str, CaseResult]]:
    """Yield a file name for each case. The names are unique even on a file system that ignores letter case."""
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
    return "-".join(words).encode()[:_MAX_SLUG_BYTES].decode(errors="ignore").rstrip("-") or "unnamed"


@contextlib.contextmanager
def _output_folder(directory: str | os.PathLike[str]) -> Iterator[Path]:
    """Create the folder if needed, and turn an `OSError` inside the block into a `SkillEvalError`."""
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        raise SkillEvalError(
            f"Can't write a report in {folder}: {error}. Give a folder that can be written."
        ) from error


def _write_file(path: Path, text: str) -> Path:
    """Write UTF-8 with Unix line endings. An existing file is replaced only once the new one is complete."""
    temporary = path.with_name(f".{os.urandom(6).hex()}.tmp")
    try:
        temporary.write_bytes(text.encode())
        return temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
