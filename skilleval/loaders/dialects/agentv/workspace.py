"""What a test's agent finds when it starts: a template, repositories, and what set-up hooks made."""

import json
import posixpath
from typing import Any

from attrs import evolve

from skilleval.core.errors import FixtureError
from skilleval.core.secrets import secrets_in
from skilleval.core.setup import Hook, Repository, Step
from skilleval.core.text import excerpt
from skilleval.loaders import fixtures
from skilleval.loaders.cases import CaseDraft, Unsupported
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.dialects.agentv.references import COMMAND, read_program, read_timeout, script_among
from skilleval.loaders.dialects.agentv.rows import OWN_TEMPLATE
from skilleval.loaders.dialects.agentv.templates import PLACEHOLDER, Variables
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import count, mapping, note, words
from skilleval.reading.document import Value

_WORKSPACE = "{{workspace_path}}"
_FOR_HOOKS = ("workspace_path", "test_id", "eval_run_id", "case_input", "case_metadata")
_HOOK_SECONDS = 60


def read_workspace(draft: CaseDraft, root: Value, site: FileContext, variables: Variables, question: str) -> None:
    test = draft.entry
    _read_env(draft, root, variables)
    for extension in root["extensions"].items():
        # Alone, the first only looks for rules that the workspace holds already.
        if extension.data != "agentv:agent-rules" and not str(extension.data).endswith((":afterEach", ":afterAll")):
            draft.lacks(extension, f"the extension {excerpt(str(extension['id'].data or extension.data), 80)}")
    layers = [_opened(found, site) for holder in (test, root) for found in holder.each("workspace", "environment")]
    if not (layers or test[OWN_TEMPLATE]):
        return

    def setting(*keys: str, among: list[Value] = layers) -> Value:
        """A test's own replaces the suite's."""
        found = [value for layer in among for value in layer.each(*keys)]
        return variables.render(found[0], _FOR_HOOKS) if found else evolve(test, data=None)

    for layer in layers:
        note(layer, "isolation", "scope", "mode", "pool")
    if setting("type").data not in (None, "host") or setting("image", "docker"):
        for layer in layers:
            layer.pass_over()
        raise Unsupported("a Docker environment")
    if static := setting("path", "static_path"):
        raise Unsupported(f"the lasting workspace {excerpt(static.text(), 80)}")
    template, setup = test[OWN_TEMPLATE] or setting("template", "workdir"), setting("setup")
    if template:
        _stage(draft, template, site, may_be_made=bool(setup))
    steps: list[Step] = [_repository(entry, site) for entry in setting("repos").items()]
    context: dict[str, Any] = {
        "workspace_path": _WORKSPACE,
        "test_id": draft.id,
        "case_input": question,
        "case_metadata": mapping(test["metadata"]),
    }
    if setup:
        given = {"environment": {"type": "host", "workdir": _WORKSPACE}}
        steps.append(_hook(setup, _set_up(setup, template, site), context | given))
    hooks = [*(found for layer in layers for found in layer.each("hooks")), *layers]
    enabled = setting("enabled", among=hooks)
    for hook in (setting(key, among=hooks) for key in ("before_all", "before_each")):
        note(hook, "reset", "clean")
        if (isinstance(hook.data, str | list) or hook.first(*COMMAND)) and (not enabled or enabled.flag()):
            steps.append(_hook(hook, read_program(hook, site), context))
    for holder in hooks:
        note(holder, "after_each", "after_all")  # Every trial has a fresh workspace, so there is nothing to put back.
    draft.fields["setup"] = steps


def _opened(workspace: Value, site: FileContext) -> Value:
    if not isinstance(workspace.data, str):
        return workspace
    path = references.find(workspace, site)
    return evolve(workspace, data={"template": workspace.data}) if path.is_dir() else site.include(path)


def _stage(draft: CaseDraft, template: Value, site: FileContext, may_be_made: bool) -> None:
    with draft.reading(template):
        try:
            source = references.find(template, site)
        except FixtureError:
            if may_be_made:
                return
            raise
        if not source.is_dir():
            raise Unsupported(f"the editor's workspace file {source.name}")
        fixtures.add(draft, template, ".", source, site)


def _set_up(setup: Value, workdir: Value, site: FileContext) -> dict[str, Any]:
    """An environment's set-up fills its `workdir`, which here is the workspace. Its `cwd` is a place in there."""
    command, place = setup["command"].texts(), posixpath.normpath(workdir.optional_text() or ".")
    if not setup["cwd"]:
        return read_program(evolve(setup, data=mapping(setup) | setup.data | {"command": _moved(command, place)}), site)
    cwd, script = setup["cwd"].text(), script_among(command)
    folder = setup.document.path.parent
    run = [
        fixtures.find(posixpath.normpath(posixpath.join(place, cwd, word)), [folder], site) if word == script else word
        for word in command
    ]
    return {"run": run, "cwd": cwd, **read_timeout(setup)}


def _moved(command: list[str], place: str) -> list[str]:
    normal = {word: posixpath.normpath(word) for word in command}
    inside = {word for word in command if place != "." and f"{normal[word]}/".startswith(f"{place}/")}
    return [_WORKSPACE + normal[word].removeprefix(place) if word in inside else word for word in command]


def _hook(hook: Value, program: dict[str, Any], context: dict[str, Any]) -> Hook:
    program = {"timeout": _HOOK_SECONDS, **program}
    known = {"workspace_path": _WORKSPACE, "test_id": context["test_id"], "case_input": context["case_input"]}
    if isinstance(program["run"], list):
        program["run"] = [
            PLACEHOLDER.sub(lambda at: known.get(at[2], at[0]), word) if isinstance(word, str) else word
            for word in program["run"]
        ]
    env = {"AGENTV_WORKSPACE_PATH": _WORKSPACE, "AGENTV_ENVIRONMENT_WORKDIR": _WORKSPACE}
    env |= {key: hook["env"][key].text() for key in mapping(hook["env"])}
    return Hook(**program, env=env, input=json.dumps(context))


def _repository(entry: Value, site: FileContext) -> Repository:
    source, checkout, clone = entry["source"], entry["checkout"], entry["clone"]
    note(source, "type")
    note(checkout, "resolve")
    note(clone, "filter")
    written = source.first("url", "path") if isinstance(source.data, dict) else source or entry.first("repo", "url")
    text = written.text().strip()
    if "://" in text.removeprefix("file://") or "@" in text.partition("/")[0]:
        origin = text
    elif entry["repo"] and not text.startswith((".", "/")) and text.count("/") == 1:
        origin = f"https://github.com/{text}.git"
    else:
        origin = str(fixtures.find(text.removeprefix("file://"), references.bases(written, site), site))
    refs = [ref for holder in (checkout, entry) for ref in holder.each("ref", "commit", "base_commit")]
    ancestor = checkout["ancestor"] or entry["ancestor"]
    return Repository(
        origin,
        refs[0].text() if refs else "HEAD",
        path=entry["path"].optional_text() or ".",
        ancestor=ancestor.integer() if ancestor else 0,
        depth=count(clone["depth"]) if clone["depth"] else None,
        sparse=words(clone["sparse"] or entry["sparse"]),
    )


def _read_env(draft: CaseDraft, root: Value, variables: Variables) -> None:
    env = {}
    for key in mapping(root["env"]):
        value = root["env"][key]
        passed_on = PLACEHOLDER.fullmatch(str(value.data))
        # A key that is only handed on is the harness's to pass.
        if not (passed_on and passed_on[2].removeprefix("env.") == key and secrets_in({key: passed_on[0]})):
            env[key] = Variables(variables.values or {}).render(value).optional_text() or ""
    draft.fields["env"] = env
