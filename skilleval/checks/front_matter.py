"""The fields of a SKILL.md, by the Agent Skills specification and by what the agents read."""

import difflib
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from skilleval.checks.quoting import quoted
from skilleval.core.finding import Finding
from skilleval.core.text import listing
from skilleval.reading.document import Document, Value
from skilleval.reading.skill_file import SkillFile
from skilleval.reading.tree import Bare

MAX_NAME, MAX_DESCRIPTION, MAX_COMPATIBILITY = 64, 1024, 500
SPECIFIED_KEYS = ("name", "description", "license", "compatibility", "metadata", "allowed-tools")
AGENT_KEYS = (
    *("agent", "argument-hint", "arguments", "background", "context", "disable-model-invocation", "disallowed-tools"),
    *("effort", "hooks", "model", "paths", "shell", "user-invocable", "version", "when_to_use"),
)
_DESCRIPTION_LINES = re.compile(r"^description:.*(?:\n++[ \t].*)*+", re.MULTILINE)
_COMMENT = re.compile(r"[ \t]#.*")


def check_front_matter(file: SkillFile, *, strict: bool) -> Iterator[Finding]:
    if file.front is None:
        return
    document = Document(file.path, file.front)
    fields: dict[str, Any] = file.front.data or {}
    root = document.root
    if not file.text.startswith("---"):
        message = 'Agents may miss front matter that is not at the very start. Remove what is before the first "---".'
        yield Finding(file.path, 1, "front-matter-late", "warning", message)
    for key, line in file.front.repeated:
        message = f"The key {quoted(key)} is repeated, and its earlier value is lost. Keep one, or join the two."
        yield Finding(file.path, line, "repeated-key", "error", message)
    _name(root["name"], file.skill.path.name)
    _description(root["description"], file)
    _compatibility(root["compatibility"])
    _keys(root, fields, SPECIFIED_KEYS if strict else SPECIFIED_KEYS + AGENT_KEYS)
    yield from document.findings


def _name(value: Value, folder: str) -> None:
    if not (value and isinstance(value.data, str)):
        value.report("name-missing", "warning", f'The skill has no name. Add "name: {folder}".')
        return
    # macOS keeps the accents of a folder's name apart from their letters.
    name, folder = (unicodedata.normalize("NFKC", text) for text in (value.data.strip(), folder))
    if len(name) > MAX_NAME:
        value.report("name-too-long", "warning", f"The name has {len(name):,} characters. Shorten it to {MAX_NAME}.")
    if not is_skill_name(name):
        example = "-".join(re.findall(r"[^\W_]+", name.lower()))[:MAX_NAME].rstrip("-") or "my-skill"
        message = f"The name {quoted(name)} must be lower-case letters, digits and single inner hyphens."
        value.report("name-format", "warning", f'{message} Write "{example}".')
    if name != folder:
        message = f'The name {quoted(name)} is not that of its folder, "{folder}", and agents differ on which counts.'
        value.report("name-differs", "warning", f"{message} Rename one of them.")


def is_skill_name(name: str) -> bool:
    return name == name.lower() and all(word.isalnum() for word in name.split("-"))


def _description(value: Value, file: SkillFile) -> None:
    written = _DESCRIPTION_LINES.search(file.text, 0, file.body_start)
    # Only the last line of an unquoted value can hold a comment.
    last_line = written[0].partition("\n")[0] if written else ""
    if written and isinstance(value.data, Bare):
        last_line = next(line for line in reversed(written[0].split("\n")) if not line.lstrip().startswith("#"))
    comment = _COMMENT.search(last_line) if isinstance(value.data, Bare | None) else None
    lost = f"YAML reads {quoted(comment[0])} as a comment, so no agent sees it." if comment else ""
    if not (value and isinstance(value.data, str)):
        cure = f"{lost} Put it in quotes." if lost else 'Add "description:" with what it does and when to use it.'
        value.report("description-missing", "error", f"The skill has no description to be chosen by. {cure}")
    elif lost:
        value.report("description-cut", "warning", f"{lost} Put the description in quotes.")
    if isinstance(value.data, str) and len(value.data) > MAX_DESCRIPTION:
        message = f"The description has {len(value.data):,} characters, and agents may cut it."
        value.report("description-too-long", "warning", f"{message} Shorten it to {MAX_DESCRIPTION:,}.")


def _compatibility(value: Value) -> None:
    if not isinstance(value.data, str | None):
        value.report("compatibility-format", "warning", '"compatibility" is not text. Write it as one sentence.')
    elif value.data and len(value.data) > MAX_COMPATIBILITY:
        message = f'"compatibility" has {len(value.data):,} characters. Shorten it to {MAX_COMPATIBILITY}.'
        value.report("compatibility-too-long", "warning", message)


def _keys(root: Value, fields: dict[str, Any], known: tuple[str, ...]) -> None:
    if not (unknown := [key for key in fields if key not in known]):
        return
    cure = 'Move them under "metadata:".'
    for key in unknown[:10]:
        if key not in AGENT_KEYS and (close := difflib.get_close_matches(key[:60].lower(), known, 1, 0.85)):
            cure = f'Write "{close[0]}" for {quoted(key)}, and move any others under "metadata:".'
    names = listing(quoted(key) for key in unknown)
    root[unknown[0]].report("unknown-keys", "warning", f"The specification has no such keys: {names}. {cure}")
