"""One case folder."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from attrs import frozen

from skilleval.assertions import FileCreated, ToolCalled, ToolTrajectory
from skilleval.core import validators
from skilleval.core.errors import FixtureError, LoadError
from skilleval.core.setup import Hook
from skilleval.core.text import excerpt, shorten
from skilleval.loaders import fixtures
from skilleval.loaders.cases import CaseDraft, read_limits, read_policy
from skilleval.loaders.dialects.plugin_evals.graders import Grader
from skilleval.loaders.dialects.plugin_evals.markdown import read_markdown
from skilleval.loaders.dialects.plugin_evals.mocks import read_mocks
from skilleval.loaders.dialects.plugin_evals.plugin import Plugin
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import count, mapping, note, words
from skilleval.reading.document import Document, Value
from skilleval.reading.tree import Tree

_DEFAULTS = {"trials": 3, "max_turns": 10, "timeout": 300, "allowed_tools": ()}
_ON_REQUEST = ("Bash", "Write", "Edit")
_WORD = re.compile(r"[\w-]{1,100}")
_COMMAND = re.compile(r"/(?:([\w.-]+):)?([\w.-]+)(?=\s|\Z)")


@frozen
class CaseFolder:
    """Its `case.yaml` and the front matter of its `prompt.md`, either of which may be empty."""

    path: Path
    yaml: Value
    front: Value
    body: str = ""
    problem: LoadError | FixtureError | None = None

    def setting(self, key: str) -> Value:
        found = [value for holder in (self.front, self.yaml["execution"], self.yaml) for value in holder.each(key)]
        return found[0] if found else self.front[key]

    @property
    def entry(self) -> Value:
        """What stands for the whole case in findings."""
        document = (self.front if self.body or not os.path.lexists(self.yaml.document.path) else self.yaml).document
        name = self.setting("name")
        return Value(document, ("case",), {"id": name.data if name else self.path.name})


def open_case(path: Path, site: FileContext) -> CaseFolder:
    yaml, front = (Document(path / name, Tree(None, dict)).root for name in ("case.yaml", "prompt.md"))
    body, problem = "", None
    try:
        if os.path.lexists(yaml.document.path):
            fixtures.find("case.yaml", [path], site)
            yaml = site.include(yaml.document.path)
        if os.path.lexists(front.document.path):
            front, body = read_markdown(front.document.path, site)
    except (LoadError, FixtureError) as error:
        problem = error
    for value in (yaml, front):
        site.included.setdefault(value.document.path, value.document)
    return CaseFolder(path, yaml, front, body, problem)


def read_case(draft: CaseDraft, case: CaseFolder, plugins: Sequence[Plugin], suite: Path, site: FileContext) -> None:
    if case.problem:
        case.yaml.pass_over()
        raise case.problem
    draft.fields.update(_DEFAULTS)
    for holder in (case.yaml, case.yaml["execution"], case.front):
        note(holder, "schema_version", "expected_outcome", "model", "plugins")  # The caller picks the model.
        read_limits(draft, holder)
    readers = {
        "description": ("description", Value.text),
        "tags": ("tags", words),
        "runs": ("trials", count),
        "policy": ("policy", read_policy),
        "append_system_prompt": ("system", Value.text),
        "env": ("env", _env),
    }
    for key, (field, read) in readers.items():
        if value := case.setting(key):
            with draft.reading(value):
                draft.fields[field] = read(value)
    _read_graders(draft, case, plugins, site)
    _read_context(draft, case, site)
    needed = list(_needed(draft))
    levels = [folder for folder in reversed((case.path, *case.path.parents)) if folder.is_relative_to(suite)]
    graded = [call.tool for call in _calls(draft)]
    draft.fields["tools"] = read_mocks(draft, levels, plugins[0].name, graded, site)
    # Claude Code has these granted on its command line. Without them the case could never pass.
    asked = [tool for tool in _ON_REQUEST if tool in needed]
    granted = validators.tool_rules(draft.fields["allowed_tools"]) or ()
    draft.fields["allowed_tools"] = [*granted, *(t for t in asked if not any(r.startswith(t) for r in granted))]
    _report_lacking(draft, plugins, needed)
    written = case.setting("prompt")
    if not (prompt := case.body or written.optional_text()):
        raise draft.entry.error('it has no prompt. Write it in prompt.md, or under "execution" in case.yaml.')
    draft.fields["prompt"] = _for_plain_skills(draft, prompt, plugins)


def _env(env: Value) -> dict[str, str]:
    if stray := next((key for key in mapping(env) if not re.fullmatch(r"EVAL_[A-Z0-9_]*", key)), None):
        raise env.error(f'"{shorten(stray, 80)}" can\'t be set. Use a name in capitals that starts with EVAL_.')
    return {key: env[key].optional_text() or "" for key in env.data}


def _read_graders(draft: CaseDraft, case: CaseFolder, plugins: Sequence[Plugin], site: FileContext) -> None:
    written = [(keys, "", f"grader-{number}") for number, keys in enumerate(case.yaml["graders"].items(), 1)]
    for path in sorted((case.path / "graders").glob("*.md")):
        with draft.reading(draft.entry, f"grader {path.name}"):
            keys, body = read_markdown(path, site)
            if keys:
                written.append((keys, body, path.stem))
            else:
                keys.report("not-checked", "warning", 'Without front matter this is no grader. Add one with a "type".')
    for keys, body, name in written:
        with draft.reading(keys, f'grader "{shorten(name := str(keys["name"].data or name), 80)}"'):
            grader = Grader(keys, body, keys["name"].optional_text() or name, case.path, plugins, site)
            draft.assertions.append(grader.read())


def _read_context(draft: CaseDraft, case: CaseFolder, site: FileContext) -> None:
    context = case.yaml["context"]
    if script := context["scaffold_script"]:
        with draft.reading(script):
            path = fixtures.find(fixtures.relative(script), [case.path], site)
            folder = Path(os.path.commonpath([os.path.realpath(case.path), path.parent]))
            draft.fields["setup"] = [Hook(["bash", path], folder=folder)]
    if history := context["history_file"]:
        draft.lacks(history, f"the history file {excerpt(str(history.data), 80)}")
    for entry in context["add_dirs"].items():
        with draft.reading(entry):
            written = fixtures.relative(entry)
            source = fixtures.find(written, [case.path], site)
            if case.path.is_relative_to(source):
                raise FixtureError(f'"{written}" holds the graders. Name a folder inside the case.')
            fixtures.add(draft, entry, validators.workspace_path(fixtures.without_parents(written)), source, site)


def _calls(draft: CaseDraft) -> Iterator[ToolCalled]:
    for assertion in draft.assertions:
        if isinstance(assertion, ToolTrajectory):
            yield from assertion.steps
        elif isinstance(assertion, ToolCalled):
            yield assertion


def _needed(draft: CaseDraft) -> Iterator[str]:
    """The tools without which some grader must fail."""
    yield from (call.tool for call in _calls(draft) if call.at_least)
    if any(isinstance(assertion, FileCreated) for assertion in draft.assertions):
        yield from () if "Bash" in draft.fields["allowed_tools"] else ["Write"]


def _report_lacking(draft: CaseDraft, plugins: Sequence[Plugin], needed: Sequence[str]) -> None:
    mocked = {tool.name for tool in draft.fields["tools"]}
    if not (draft.error or draft.fields.get("skip")):
        for tool in dict.fromkeys(tool for tool in needed if tool.startswith("mcp__") and tool not in mocked):
            draft.lacks(draft.entry, f"the real MCP server behind {tool}", "Add a fixed mock of the tool.")
    for plugin in plugins:
        if plugin.has_hooks:
            draft.lacks(draft.entry, f'the hooks of the plugin "{plugin.name}"', "skilleval installs skills alone.")
        wanted = " ".join(str(c.arguments) for c in _calls(draft) if c.at_least and c.tool in ("Agent", "Task"))
        if f"{plugin.name}:" in wanted or any(plugin.offers("agents", name) for name in _WORD.findall(wanted)):
            draft.lacks(draft.entry, f'an agent of the plugin "{plugin.name}"', "skilleval installs skills alone.")


def _for_plain_skills(draft: CaseDraft, prompt: str, plugins: Sequence[Plugin]) -> str:
    """`/plugin:skill` as `/skill`, the name that the skill has when it is installed on its own."""
    if not (command := _COMMAND.match(prompt)):
        return prompt
    for plugin in (plugin for plugin in plugins if command[1] in (None, plugin.name)):
        if plugin.offers("commands", command[2][:100]):
            draft.lacks(draft.entry, f'the plugin\'s command "{command[0]}"', "skilleval installs skills alone.")
        return f"/{command[2]}{prompt[command.end() :]}"
    return prompt
