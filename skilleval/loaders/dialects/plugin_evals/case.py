"""Reading one case folder of plugin evals."""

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
from skilleval.loaders.dialects.plugin_evals.files import read_markdown
from skilleval.loaders.dialects.plugin_evals.graders import Grader
from skilleval.loaders.dialects.plugin_evals.mocks import read_mocks
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import as_dict, mark_read, positive_int, text_list
from skilleval.reading.document import Document, Value
from skilleval.reading.plugins import Plugin
from skilleval.reading.tree import Tree

_DEFAULTS = {"trials": 3, "max_turns": 10, "timeout": 300, "allowed_tools": ()}
_GRANTED_IF_NEEDED = ("Bash", "Write", "Edit", "Agent")
_WORD = re.compile(r"[\w-]{1,100}")
_COMMAND = re.compile(r"/(?:([\w.-]+):)?([\w.-]+)(?=\s|\Z)")


@frozen
class CaseFolder:
    """A case's parsed `case.yaml`, and the front matter and body of its `prompt.md`. Either file may be missing."""

    path: Path
    yaml: Value
    front: Value
    body: str = ""
    problem: LoadError | FixtureError | None = None

    def setting(self, key: str) -> Value:
        """Look up a key in `prompt.md`, then under `execution` in `case.yaml`, then at the top of `case.yaml`."""
        found = [value for section in (self.front, self.yaml["execution"], self.yaml) for value in section.each(key)]
        return found[0] if found else self.front[key]

    @property
    def entry(self) -> Value:
        """The value that represents the whole case in findings."""
        document = (self.front if self.body or not os.path.lexists(self.yaml.document.path) else self.yaml).document
        name = self.setting("name")
        return Value(document, ("case",), {"id": name.data if name else self.path.name})


def open_case(path: Path, context: FileContext) -> CaseFolder:
    """Parse the files of a case folder. An error is returned in `problem`, and not raised."""
    yaml, front = (Document(path / name, Tree(None, dict)).root for name in ("case.yaml", "prompt.md"))
    body, problem = "", None
    try:
        if os.path.lexists(yaml.document.path):
            fixtures.find("case.yaml", [path], context)
            yaml = context.include(yaml.document.path)
        if os.path.lexists(front.document.path):
            front, body = read_markdown(front.document.path, context)
    except (LoadError, FixtureError) as error:
        problem = error
    for value in (yaml, front):
        context.included.setdefault(value.document.path, value.document)
    return CaseFolder(path, yaml, front, body, problem)


def read_case(draft: CaseDraft, case: CaseFolder, plugins: Sequence[Plugin], suite: Path, context: FileContext) -> None:
    if case.problem:
        case.yaml.mark_read()
        raise case.problem
    draft.fields.update(_DEFAULTS)
    for section in (case.yaml, case.yaml["execution"], case.front):
        mark_read(section, "schema_version", "expected_outcome", "model", "plugins")  # The caller picks the model.
        read_limits(draft, section)
    readers = {
        "description": ("description", Value.text),
        "tags": ("tags", text_list),
        "runs": ("trials", positive_int),
        "policy": ("policy", read_policy),
        "append_system_prompt": ("system", Value.text),
        "env": ("env", _env),
    }
    for key, (field, read) in readers.items():
        if value := case.setting(key):
            with draft.catch_errors(value):
                draft.fields[field] = read(value)
    _read_graders(draft, case, plugins, context)
    _read_context(draft, case, context)
    needed = list(_needed_tools(draft))
    levels = [folder for folder in reversed((case.path, *case.path.parents)) if folder.is_relative_to(suite)]
    graded = [call.tool for call in _calls(draft)]
    draft.fields["tools"] = read_mocks(draft, levels, plugins[0].name, graded, context)
    # With Claude Code, the user grants these on the command line. Without them the case could never pass.
    asked = [tool for tool in _GRANTED_IF_NEEDED if tool in needed]
    granted = validators.tool_rules(draft.fields["allowed_tools"]) or ()
    draft.fields["allowed_tools"] = [*granted, *(t for t in asked if not any(r.startswith(t) for r in granted))]
    _note_plugin_parts(draft, plugins, needed)
    written = case.setting("prompt")
    if not (prompt := case.body or written.optional_text()):
        raise draft.entry.error('it has no prompt. Write it in prompt.md, or under "execution" in case.yaml.')
    draft.fields["prompt"] = _without_plugin_prefix(draft, prompt, plugins)


def _env(env: Value) -> dict[str, str]:
    if invalid := next((key for key in as_dict(env) if not re.fullmatch(r"EVAL_[A-Z0-9_]*", key)), None):
        raise env.error(f'"{shorten(invalid, 80)}" can\'t be set. Use a name in capitals that starts with EVAL_.')
    return {key: env[key].optional_text() or "" for key in env.data}


def _read_graders(draft: CaseDraft, case: CaseFolder, plugins: Sequence[Plugin], context: FileContext) -> None:
    written = [(keys, "", f"grader-{number}") for number, keys in enumerate(case.yaml["graders"].items(), 1)]
    for path in sorted((case.path / "graders").glob("*.md")):
        with draft.catch_errors(draft.entry, f"grader {path.name}"):
            keys, body = read_markdown(path, context)
            if keys:
                written.append((keys, body, path.stem))
            else:
                keys.report("not-checked", "warning", 'Without front matter this is no grader. Add one with a "type".')
    for keys, body, name in written:
        with draft.catch_errors(keys, f'grader "{shorten(name := str(keys["name"].data or name), 80)}"'):
            grader = Grader(keys, body, keys["name"].optional_text() or name, case.path, plugins, context)
            draft.assertions.append(grader.read())


def _read_context(draft: CaseDraft, case: CaseFolder, context: FileContext) -> None:
    section = case.yaml["context"]
    if script := section["scaffold_script"]:
        with draft.catch_errors(script):
            path = fixtures.find(fixtures.relative_path(script), [case.path], context)
            folder = Path(os.path.commonpath([os.path.realpath(case.path), path.parent]))
            draft.fields["setup"] = [Hook(["bash", path], folder=folder)]
    if history := section["history_file"]:
        draft.skip_unsupported(history, f"the history file {excerpt(str(history.data), 80)}")
    for entry in section["add_dirs"].items():
        with draft.catch_errors(entry):
            written = fixtures.relative_path(entry)
            source = fixtures.find(written, [case.path], context)
            if case.path.is_relative_to(source):
                raise FixtureError(f'"{written}" holds the graders. Name a folder inside the case.')
            fixtures.add_file(
                draft, entry, validators.workspace_path(fixtures.without_parents(written)), source, context
            )


def _calls(draft: CaseDraft) -> Iterator[ToolCalled]:
    for assertion in draft.assertions:
        if isinstance(assertion, ToolTrajectory):
            yield from assertion.steps
        elif isinstance(assertion, ToolCalled):
            yield assertion


def _needed_tools(draft: CaseDraft) -> Iterator[str]:
    """Yield the tools without which some grader must fail."""
    yield from (call.tool for call in _calls(draft) if call.at_least)
    if any(isinstance(assertion, FileCreated) for assertion in draft.assertions):
        yield from () if "Bash" in draft.fields["allowed_tools"] else ["Write"]


def _note_plugin_parts(draft: CaseDraft, plugins: Sequence[Plugin], needed: Sequence[str]) -> None:
    """Note if the case needs a plugin's MCP servers, hooks or agents. One that needs another server is skipped."""
    mocked = {tool.name for tool in draft.fields["tools"]}
    own = tuple(f"{plugin.tool_prefix(server)}__" for plugin in plugins for server in plugin.servers())
    for tool in dict.fromkeys(tool for tool in needed if tool.startswith("mcp__") and tool not in mocked):
        # A server with a mock of any of its tools is not started.
        if tool.startswith(own) and not any(name.rpartition("__")[0] == tool.rpartition("__")[0] for name in mocked):
            draft.fields.setdefault("_needs_plugin", f"the real MCP server behind {tool}")
        elif not (draft.error or draft.fields.get("skip")):
            draft.skip_unsupported(draft.entry, f"the real MCP server behind {tool}", "Add a fixed mock of the tool.")
    wanted = " ".join(str(c.arguments) for c in _calls(draft) if c.at_least and c.tool in ("Agent", "Task"))
    for plugin in plugins:
        if plugin.has_hooks:
            draft.fields.setdefault("_needs_plugin", f'the hooks of the plugin "{plugin.name}"')
        if wanted and (f"{plugin.name}:" in wanted or plugin.files("agents").keys() & _WORD.findall(wanted)):
            draft.fields.setdefault("_needs_plugin", f'an agent of the plugin "{plugin.name}"')


def _without_plugin_prefix(draft: CaseDraft, prompt: str, plugins: Sequence[Plugin]) -> str:
    """Change a leading `/plugin:skill` to `/skill`, which works however the skill is installed."""
    if not (command := _COMMAND.match(prompt)):
        return prompt
    named = [plugin for plugin in plugins if command[1] in (None, plugin.name)]
    if any(command[2] in plugin.files("commands") for plugin in named):
        draft.fields.setdefault("_needs_plugin", f'the plugin\'s command "{command[0]}"')
        return prompt
    return f"/{command[2]}{prompt[command.end() :]}" if named else prompt
