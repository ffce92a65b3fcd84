"""Checks of `plugin.json` and `marketplace.json`, for Claude Code and for Codex."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding, unreadable
from skilleval.core.text import quoted
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Document, Value, parse_document
from skilleval.reading.plugins import MANIFESTS, MARKETPLACE
from skilleval.reading.tree import Bare

_ALL_MANIFESTS = (*MANIFESTS, MARKETPLACE, ".agents/plugins/marketplace.json")

_NUMBER, _LABEL = r"(?:0|[1-9][0-9]*+)", r"[0-9A-Za-z-]++(?:\.[0-9A-Za-z-]++)*+"
_SEMANTIC_VERSION = re.compile(rf"{_NUMBER}\.{_NUMBER}\.{_NUMBER}(?:-{_LABEL})?(?:\+{_LABEL})?")


def manifest_root(file: Path) -> Path | None:
    """Return the folder of the plugin or marketplace that this file describes, if it is a manifest."""
    return next((file.parents[name.count("/")] for name in _ALL_MANIFESTS if str(file).endswith(f"/{name}")), None)


def check_plugin(root: Path) -> Iterator[Finding]:
    """Check each manifest of a plugin, and that they agree."""
    first: Value | None = None
    for name in MANIFESTS:
        if not os.path.lexists(root / name):
            continue
        try:
            manifest = _read(root / name)
        except LoadError as error:
            yield unreadable(error)
            continue
        _check_plugin_fields(manifest.root)
        if first is not None:
            _check_agreement(manifest.root, first)
        first = manifest.root
        yield from manifest.findings


def check_manifest(file: Path, root: Path) -> Iterator[Finding]:
    if file.name == "plugin.json":
        yield from check_plugin(root)
        return
    try:
        manifest = _read(file)
    except LoadError as error:
        yield unreadable(error)
    else:
        _check_marketplace(manifest.root, root, for_claude=file == root / MARKETPLACE)
        yield from manifest.findings


def _read(file: Path) -> Document:
    text, guessed_encoding = read_text(file)
    document = parse_document(file, text, guessed_encoding)
    if not isinstance(document.tree.data, dict):
        raise LoadError('must hold one JSON object. Write {"name": "my-plugin", ...}.', file, 1)
    try:
        json.loads(text, parse_int=str)
    except json.JSONDecodeError as error:
        message = "Agents read a manifest as strict JSON. Remove comments and trailing commas, and quote all text."
        document.findings.append(Finding(file, error.lineno, "manifest-syntax", "error", message))
    return document


def _text(value: Value) -> str | None:
    """Return a value if it is quoted text and not blank."""
    return value.data if value and isinstance(value.data, str) and not isinstance(value.data, Bare) else None


def _check_name(value: Value, rule: str, what: str) -> str | None:
    name = _text(value)
    if name is None:
        value.report(rule, "error", f'The {what} has no name. Add "name": "my-{what}".')
    elif re.search(r"\s", name):
        value.report(rule, "error", f"The {what}'s name {quoted(name)} has a space. Join its words with hyphens.")
    return name


def _check_plugin_fields(manifest: Value) -> None:
    _check_name(manifest["name"], "plugin-name", "plugin")
    version = manifest["version"]
    if version.data is None:
        version.report("plugin-version", "warning", 'The plugin has no version. Add "version": "1.0.0".')
    elif not isinstance(version.data, str) or isinstance(version.data, Bare):
        version.report("plugin-version", "error", 'The version is not text. Write it in quotes, as in "1.0.0".')
    elif not _SEMANTIC_VERSION.fullmatch(version.data):
        message = f'The version {quoted(version.data)} is not semantic. Write three numbers, as in "1.0.0".'
        version.report("plugin-version", "warning", message)


def _check_agreement(codex: Value, claude: Value) -> None:
    for key in ("name", "version"):
        if (here := _text(codex[key])) and (there := _text(claude[key])) and here != there:
            message = f"The {key} is {quoted(here)} here and {quoted(there)} in {MANIFESTS[0]}. Make them equal."
            codex[key].report("manifests-differ", "warning", message)


def _check_marketplace(manifest: Value, root: Path, *, for_claude: bool) -> None:
    _check_name(manifest["name"], "marketplace-name", "marketplace")
    if for_claude and not _text(owner := manifest["owner"]["name"]):
        owner.report("marketplace-owner", "error", 'The marketplace has no owner\'s name. Add "owner": {"name": ...}.')
    plugins = manifest["plugins"]
    if not isinstance(plugins.data, list):
        message = 'There is no list of plugins. Add "plugins": [{"name": ..., "source": "./..."}].'
        plugins.report("marketplace-plugins", "error", message)
        return
    base = _text(manifest["metadata"]["pluginRoot"])
    seen = set()
    for plugin in plugins.items():
        if not isinstance(plugin.data, dict):
            plugin.report("marketplace-plugins", "error", 'This is no plugin. Write {"name": ..., "source": "./..."}.')
            continue
        name = _check_name(plugin["name"], "plugin-name", "plugin")
        if name and name in seen:
            message = f"The plugin {quoted(name)} is listed twice. Remove or rename one."
            plugin["name"].report("repeated-plugin", "error", message)
        seen.add(name)
        _check_source(plugin["source"], root, base)


def _check_source(source: Value, root: Path, base: str | None) -> None:
    if isinstance(source.data, dict) and source:
        if source["source"].data != "local":
            return
        source = source["path"]
    path = _text(source)
    if path is None:
        problem = 'The plugin has no source. Add its folder, as in "./plugins/my-plugin".'
    elif ".." in path.split("/") or path.startswith("/"):
        problem = f'The source {quoted(path)} leaves the marketplace. Give a path within it, starting with "./".'
    elif path != "." and not path.startswith("./") and not base:
        problem = f'The source {quoted(path)} must start with "./". Add that, or for a remote one write an object.'
    elif not any(os.path.isdir(os.path.join(root, start, path)) for start in ("", base or "")):
        problem = f"The source {quoted(path)} is no folder. Give its path from {root}."
    else:
        return
    source.report("plugin-source", "error", problem)
