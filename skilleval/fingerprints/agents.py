"""Digests of a harness's settings, programs and functions, which are the same on every machine."""

import contextlib
import functools
import hashlib
import inspect
import json
import os
import re
from collections.abc import Iterable, Mapping

from skilleval.core.conversation import Tool
from skilleval.core.secrets import is_credential, is_whole_secret
from skilleval.core.trial import UNRELIABLE
from skilleval.fingerprints.checkout import has_converted_line_ends
from skilleval.fingerprints.doubts import collect_doubts, marks_doubts
from skilleval.fingerprints.named_files import imports_digest, is_about_machine, with_file_digests
from skilleval.fingerprints.source import read_code
from skilleval.fingerprints.values import beyond_source
from skilleval.reading.paths import has_settled

_SERVER = re.compile(r"(?<=://)(?:[^/@\s]*@)?(\[[^]/\s]*]|[^/:\s]*)(?::\d+)?")
_PLAIN = str | int | float | bool | None


def json_digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def portable(value: object, *, reads_files: bool = True) -> object:
    """Convert a setting to JSON data without API keys and ports. A path counts by its content, or else by its name."""
    if isinstance(value, Tool):
        return [value.name, value.description, value.schema, function_digest(value.function)]
    if isinstance(value, Mapping):
        return {
            str(name): portable(item, reads_files=reads_files and not is_about_machine(str(name)))
            for name, item in value.items()
            if not (isinstance(item, str) and is_whole_secret(str(name), item) and is_credential(str(name), item))
        }
    if isinstance(value, list | tuple):
        return [portable(item, reads_files=reads_files) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, str | os.PathLike):
        text = with_file_digests(os.fspath(value)) if reads_files else os.fspath(value)
        return os.path.basename(text) if os.path.isabs(text) and os.path.exists(text) else _SERVER.sub(r"\1", text)
    return function_digest(value) if callable(value) else value


def program_digest(path: str) -> str:
    """A digest of a file and of the modules beside it that it imports.

    Of a `#!` line, which often holds a machine's path, only the last name counts.
    """
    try:
        status = os.stat(path)
        read = _content_of if has_settled(status) else _content_of.__wrapped__
        return read(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns) + imports_digest(path)
    except OSError:
        return os.path.basename(path)


@functools.lru_cache(maxsize=256)
def _content_of(path: str, *stamp: int) -> str:
    with open(path, "rb") as file:
        first = file.readline(1000)
        chunks: Iterable[bytes] = iter(lambda: file.read(1 << 20), b"")
        if first.endswith(b"\r\n") and has_converted_line_ends(path):
            first, chunks = first[:-2] + b"\n", [file.read().replace(b"\r\n", b"\n")]
        hashed = hashlib.sha256(first.rpartition(b"/")[2] if first.startswith(b"#!") else first)
        for chunk in chunks:
            hashed.update(chunk)
    return hashed.hexdigest()


@marks_doubts
def function_digest(function: object, version: str | None = None) -> str:
    """A digest of an agent's or a tool's function and all that it reads. A `version` stands for what can't be read."""
    if version is not None:
        with collect_doubts():
            return json_digest(function_digest(function).removeprefix(UNRELIABLE), version)
    own = _source_digest(function)
    others = beyond_source(function)
    return own if others is None else json_digest(own, ascii(others))


def read_source(function: object) -> None:
    """Read a function's source now, so that a later digest has it even if its file has been edited by then."""
    with collect_doubts(), contextlib.suppress(Exception):  # The later digest reports what is wrong.
        _source_digest(function)


def _source_digest(function: object) -> str:
    """A digest of a function's own source and plain arguments. It is all that release 0.1.0 stored."""
    if isinstance(function, functools.partial):
        given = [*enumerate(function.args), *function.keywords.items()]
        plain = {name: value for name, value in given if isinstance(value, _PLAIN)}
        return json_digest(_source_digest(function.func), portable(plain))
    if inspect.isfunction(function) and inspect.isfunction(function := inspect.unwrap(function)):
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        return json_digest(read_code(function.__code__).text, portable([d for d in defaults if isinstance(d, _PLAIN)]))
    return json_digest(getattr(function, "__qualname__", type(function).__qualname__), [])
