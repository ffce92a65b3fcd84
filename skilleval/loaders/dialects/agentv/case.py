"""One AgentV test, with what it inherits from its suite."""

from collections.abc import Iterator
from typing import Any

from attrs import evolve

from skilleval.core.case import Turn
from skilleval.core.text import shorten
from skilleval.loaders import aliases, fixtures
from skilleval.loaders.cases import CaseDraft, Unsupported, naming_files, read_limits, read_policy
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.dialects.agentv.assertions import Graders
from skilleval.loaders.dialects.agentv.messages import Conversation, as_written, reference_answer
from skilleval.loaders.dialects.agentv.rows import ASSERT, UNREADABLE
from skilleval.loaders.dialects.agentv.templates import Variables
from skilleval.loaders.dialects.agentv.workspace import read_workspace
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.fixtures import locate_fixture
from skilleval.loaders.values import count, filled, fraction, mapping, note, words
from skilleval.reading.document import Value

THRESHOLD = 0.8

_INPUT = ("input", "input_messages")
_EXPECTED = ("expected_output", "expected_messages", "reference_answer")
_PROVIDERS = {"claude": "anthropic", "claude-code": "anthropic", "codex": "openai", "gemini": "google"}


def targets(holder: Value) -> list[str]:
    """The names of the agents that a suite or a test is for."""
    listed = holder["execution"].first("targets", "target") or holder.first("providers", "targets", "target")
    named = (entry.first("label", "name", "id") if isinstance(entry.data, dict) else entry for entry in listed.items())
    found = [name.text().strip() for name in named if name and isinstance(name.data, str)]
    for entry in listed.items():
        entry.pass_over()
    return [name for name in found if name != "default" and "{{" not in name]


def read_test(draft: CaseDraft, root: Value, prompt: Value, site: FileContext, mentioned: list[str]) -> None:
    test, defaults = draft.entry, root["default_test"]
    if isinstance(problem := test[UNREADABLE].data, Exception):
        root.pass_over()
        raise problem
    alone = any(flag.flag() for holder in (test, test["execution"]) for flag in holder.each("skip_defaults"))
    inherited = [] if alone else [root]
    variables = _variables(test, defaults, templated=bool(prompt))
    _read_settings(draft, root)
    expected = variables.render(test.first(*_EXPECTED))
    if not expected and variables.values:
        expected = evolve(expected, data=variables.values.get("expected_output"))
    criteria = as_written(variables.render(test.first("criteria", "expected_outcome", "outcome"))).strip()
    if reference := reference_answer(expected) or criteria:
        draft.fields["expected_output"] = reference

    conversation = Conversation(draft, site)
    with draft.reading(test):
        _read_input(conversation, prompt, inherited, variables)
    system, history, question = conversation.split()
    attached = list(draft.files)
    fixtures.read_files(draft, test["files"], site, locate_fixture)
    draft.fields.update(system=system, history=history)
    with draft.reading(test):
        read_workspace(draft, root, site, variables, question)

    graders = Graders(draft, site, variables, question, criteria, expected, mentioned)
    holders = [test, test["execution"], *([] if alone else [defaults, root, root["execution"]])]
    listed = [*test.each("rubrics"), *(found for holder in holders for found in holder.each(*ASSERT))]
    draft.assertions += graders.read(listed, "assertion")
    turns = list(_turns(draft, graders, variables))
    graders.finish(asserted=bool(listed or turns))
    if turns:
        opening = "\n\n".join(filter(None, (question, turns[0].prompt)))
        draft.fields["turns"] = [evolve(turns[0], prompt=naming_files(opening, attached)), *turns[1:]]
    elif question or attached:
        draft.fields["prompt"] = naming_files(question, attached).lstrip("\n")
    elif not (draft.error or draft.fields.get("skip")):
        raise test.error('it has no "input" that ends with a message of the user. Write what the user would type.')


def _variables(test: Value, defaults: Value, templated: bool) -> Variables:
    given: dict[str, Any] = {}
    for listed in (*defaults.each("vars"), *test.each("vars")):
        mapping(listed)
        given |= listed.data
    if not (given or templated):
        return Variables(None)
    expected = evolve(test["vars"], data={key: given[key] for key in _EXPECTED if key in given})
    return Variables(given | Variables(given).render(expected).data)


def _read_settings(draft: CaseDraft, root: Value) -> None:
    test, fields = draft.entry, draft.fields
    fields["threshold"] = THRESHOLD
    for holder in (root, root["execution"], root["evaluate_options"], root["default_test"], test, test["execution"]):
        if not isinstance(holder.data, dict):
            continue
        read_limits(draft, holder)
        with draft.reading(holder):
            if "threshold" in holder.data:
                fields["threshold"] = fraction(holder["threshold"]) if holder["threshold"] else None
            if repeat := holder.first("repeat", "trials"):
                fields["trials"] = count(repeat["count"] or repeat)
            if policy := holder["policy"]:
                fields["policy"] = read_policy(policy)
            if holder["options"]["transform"]:
                raise Unsupported('a "transform" of the output')
    draft.take("name", Value.text)
    draft.take("description", Value.text)
    draft.take("tags", words)
    note(test, "metadata", "conversation_id", "mode", "note")
    own = targets(test)
    fields["models"] = dict.fromkeys((*own, *(_PROVIDERS[name] for name in own if name in _PROVIDERS)))


def _read_input(conversation: Conversation, prompt: Value, inherited: list[Value], variables: Variables) -> None:
    test, site = conversation.draft.entry, conversation.site
    for system in (found for root in inherited for found in root["defaults"].each("system_message")):
        conversation.said.append(("system", variables.render(system).text()))
    said = test.first(*_INPUT) or (test["input"] if prompt else test.first(*aliases.PROMPT))
    for given in (*(root.first(*_INPUT) for root in inherited), said):
        conversation.add(variables.render(given))
    files = next(filter(None, (holder["input_files"] for holder in (test, *inherited))), test["input_files"])
    paths = list(variables.render(files).items())
    if prompt and not said:
        conversation.add(variables.render(_template(prompt, site)))
    elif not (said or test["turns"]):
        if variables.values and "input" in variables.values:
            conversation.add(evolve(test["vars"], data=variables.values["input"]))
        elif own := [path for path in paths if path.text().rpartition("/")[2] == "PROMPT.md"]:
            conversation.add(references.content(own[0], site))
            paths.remove(own[0])
        elif (test.document.path.parent / "PROMPT.md").is_file():
            conversation.add(references.content(evolve(test, data="PROMPT.md"), site))
    conversation.attach(paths)


def _template(prompt: Value, site: FileContext) -> Value:
    if isinstance(prompt.data, dict) and "role" not in prompt.data:
        note(prompt, "id", "label")
        if prompt.first("command", "function"):
            raise Unsupported("a prompt that a program makes")
        prompt = prompt.first("prompt", "raw", "messages", "file", "id")
    if not references.names_a_file(prompt) or "{{" in prompt.data:
        return prompt
    if references.is_program(prompt):
        raise Unsupported("a prompt that a program makes")
    if prompt.text().endswith((".json", ".yaml", ".yml")):
        return site.include(references.find(prompt, site))
    return references.content(prompt, site)


def _turns(draft: CaseDraft, graders: Graders, variables: Variables) -> Iterator[Turn]:
    """Each turn weighs the same, as do the final assertions together."""
    test = draft.entry
    if not test["turns"]:
        return
    aggregation = test["aggregation"].optional_text() or "mean"
    if aggregation not in ("mean", "min"):
        draft.lacks(test["aggregation"], f'the aggregation "{shorten(aggregation, 40)}"')
    if aggregation == "min" or test["on_turn_failure"].data == "stop":
        draft.fields["threshold"] = None
    draft.assertions[:] = graders.sharing(draft.assertions, 1)
    for number, turn in enumerate(test["turns"].items(), 1):
        with draft.reading(turn, part := f"turn {number}"):
            said = filled(variables.render(turn["input"] if isinstance(turn.data, dict) else turn))
            own = evolve(graders, question=said, criteria="", expected=variables.render(turn["expected_output"]))
            assertions = own.read(list(turn.each(*ASSERT)), f"{part}, assertion") or own.against_reference()
            yield Turn(said, own.sharing(assertions, 1))
