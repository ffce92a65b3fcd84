"""Reading the workspace of an AgentV test: its template, repositories, set-up hooks and environment variables."""

import json
import posixpath
from typing import Any

from attrs import evolve

from skilleval.core.errors import FixtureError
from skilleval.core.secrets import is_secret
from skilleval.core.setup import Hook, Repository, Step
from skilleval.core.text import excerpt
from skilleval.loaders import fixtures
from skilleval.loaders.cases import CaseDraft, Unsupported
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.dialects.agentv.references import COMMAND, find_script, read_program, read_timeout
from skilleval.loaders.dialects.agentv.rows import OWN_TEMPLATE
from skilleval.loaders.dialects.agentv.templates import PLACEHOLDER, Variables
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import as_dict, mark_read, positive_int, text_list
from skilleval.reading.document import Value

_WORKSPACE = "{{workspace_path}}"
_HOOK_VARIABLES = ("workspace_path", "test_id", "eval_run_id", "case_input", "case_metadata")
_HOOK_SECONDS = 60


def read_workspace(draft: CaseDraft, root: Value, context: FileContext, variables: Variables, question: str) -> None:
    """Add the test's workspace to the draft. `question` is the test's prompt, which hooks receive."""
    test = draft.entry
    _read_env(draft, root, variables)
    for extension in root["extensions"].items():
        # Without options, agent-rules only looks for rules that are in the workspace already.
        if extension.data != "agentv:agent-rules" and not str(extension.data).endswith((":afterEach", ":afterAll")):
            draft.skip_unsupported(
                extension, f"the extension {excerpt(str(extension['id'].data or extension.data), 80)}"
            )
    layers = [
        _resolve_workspace(found, context)
        for section in (test, root)
        for found in section.each("workspace", "environment")
    ]
    if not (layers or test[OWN_TEMPLATE]):
        return

    def setting(*keys: str, among: list[Value] = layers) -> Value:
        """Look up a setting. The test's value replaces the suite's."""
        found = [value for layer in among for value in layer.each(*keys)]
        return variables.render(found[0], _HOOK_VARIABLES) if found else evolve(test, data=None)

    for layer in layers:
        mark_read(layer, "isolation", "scope", "mode", "pool")
    if setting("type").data not in (None, "host") or setting("image", "docker"):
        for layer in layers:
            layer.mark_read()
        raise Unsupported("a Docker environment")
    if static := setting("path", "static_path"):
        raise Unsupported(f"the lasting workspace {excerpt(static.text(), 80)}")
    template, setup = test[OWN_TEMPLATE] or setting("template", "workdir"), setting("setup")
    if template:
        _add_template(draft, template, context, may_be_made=bool(setup))
    steps: list[Step] = [_repository(entry, context) for entry in setting("repos").items()]
    hook_input: dict[str, Any] = {
        "workspace_path": _WORKSPACE,
        "test_id": draft.id,
        "case_input": question,
        "case_metadata": as_dict(test["metadata"]),
    }
    if setup:
        environment = {"environment": {"type": "host", "workdir": _WORKSPACE}}
        steps.append(_hook(setup, _setup_program(setup, template, context), hook_input | environment))
    hooks = [*(found for layer in layers for found in layer.each("hooks")), *layers]
    enabled = setting("enabled", among=hooks)
    for hook in (setting(key, among=hooks) for key in ("before_all", "before_each")):
        mark_read(hook, "reset", "clean")
        if (isinstance(hook.data, str | list) or hook.first(*COMMAND)) and (not enabled or enabled.flag()):
            steps.append(_hook(hook, read_program(hook, context), hook_input))
    for section in hooks:
        mark_read(section, "after_each", "after_all")  # Every trial has a fresh workspace, so there is nothing to undo.
    draft.fields["setup"] = steps


def _resolve_workspace(workspace: Value, context: FileContext) -> Value:
    """Return a workspace's settings. A path names either a template folder or a file of settings."""
    if not isinstance(workspace.data, str):
        return workspace
    path = references.find(workspace, context)
    return evolve(workspace, data={"template": workspace.data}) if path.is_dir() else context.include(path)


def _add_template(draft: CaseDraft, template: Value, context: FileContext, may_be_made: bool) -> None:
    with draft.catch_errors(template):
        try:
            source = references.find(template, context)
        except FixtureError:
            if may_be_made:
                return
            raise
        if not source.is_dir():
            raise Unsupported(f"the editor's workspace file {source.name}")
        fixtures.add_file(draft, template, ".", source, context)


def _setup_program(setup: Value, workdir: Value, context: FileContext) -> dict[str, Any]:
    """Read an environment's set-up command. It fills the `workdir`, which is the workspace here, and `cwd` is in it."""
    command, workdir_path = setup["command"].texts(), posixpath.normpath(workdir.optional_text() or ".")
    if not setup["cwd"]:
        return read_program(
            evolve(setup, data=as_dict(setup) | setup.data | {"command": _with_workspace_paths(command, workdir_path)}),
            context,
        )
    cwd, script = setup["cwd"].text(), find_script(command)
    folder = setup.document.path.parent
    run = [
        fixtures.find(posixpath.normpath(posixpath.join(workdir_path, cwd, word)), [folder], context)
        if word == script
        else word
        for word in command
    ]
    return {"run": run, "cwd": cwd, **read_timeout(setup)}


def _with_workspace_paths(command: list[str], workdir_path: str) -> list[str]:
    """Rewrite the command's paths inside the `workdir` to point into the workspace."""
    normal = {word: posixpath.normpath(word) for word in command}
    inside = {word for word in command if workdir_path != "." and f"{normal[word]}/".startswith(f"{workdir_path}/")}
    return [_WORKSPACE + normal[word].removeprefix(workdir_path) if word in inside else word for word in command]


def _hook(hook: Value, program: dict[str, Any], hook_input: dict[str, Any]) -> Hook:
    program = {"timeout": _HOOK_SECONDS, **program}
    variables = {"workspace_path": _WORKSPACE, "test_id": hook_input["test_id"], "case_input": hook_input["case_input"]}
    if isinstance(program["run"], list):
        program["run"] = [
            PLACEHOLDER.sub(lambda match: variables.get(match[2], match[0]), word) if isinstance(word, str) else word
            for word in program["run"]
        ]
    env = {"AGENTV_WORKSPACE_PATH": _WORKSPACE, "AGENTV_ENVIRONMENT_WORKDIR": _WORKSPACE}
    env |= {key: hook["env"][key].text() for key in as_dict(hook["env"])}
    return Hook(**program, env=env, input=json.dumps(hook_input))


def _repository(entry: Value, context: FileContext) -> Repository:
    source, checkout, clone = entry["source"], entry["checkout"], entry["clone"]
    mark_read(source, "type")
    mark_read(checkout, "resolve")
    mark_read(clone, "filter")
    written = source.first("url", "path") if isinstance(source.data, dict) else source or entry.first("repo", "url")
    text = written.text().strip()
    if "://" in text.removeprefix("file://") or "@" in text.partition("/")[0]:
        origin = text
    elif entry["repo"] and not text.startswith((".", "/")) and text.count("/") == 1:
        origin = f"https://github.com/{text}.git"
    else:
        origin = str(fixtures.find(text.removeprefix("file://"), references.search_folders(written, context), context))
    refs = [ref for section in (checkout, entry) for ref in section.each("ref", "commit", "base_commit")]
    ancestor = checkout["ancestor"] or entry["ancestor"]
    return Repository(
        origin,
        refs[0].text() if refs else "HEAD",
        path=entry["path"].optional_text() or ".",
        ancestor=ancestor.integer() if ancestor else 0,
        depth=positive_int(clone["depth"]) if clone["depth"] else None,
        sparse=text_list(clone["sparse"] or entry["sparse"]),
    )


def _read_env(draft: CaseDraft, root: Value, variables: Variables) -> None:
    env = {}
    for key in as_dict(root["env"]):
        value = root["env"][key]
        placeholder = PLACEHOLDER.fullmatch(str(value.data))
        # Leave out a secret that is only passed through: the harness passes it.
        if not (placeholder and placeholder[2].removeprefix("env.") == key and is_secret(key, placeholder[0])):
            env[key] = Variables(variables.values or {}).render(value).optional_text() or ""
    draft.fields["env"] = env
