"""Reading one AgentV test as a case, with the settings that it inherits from its suite."""

from collections.abc import Iterator
from typing import Any

from attrs import evolve

from skilleval.core.case import Turn
from skilleval.core.text import shorten
from skilleval.loaders import aliases, fixtures
from skilleval.loaders.cases import CaseDraft, Unsupported, read_limits, read_policy, with_file_list
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.dialects.agentv.assertions import AssertionReader, with_total_weight
from skilleval.loaders.dialects.agentv.messages import Conversation, reference_answer, text_or_json
from skilleval.loaders.dialects.agentv.rows import ASSERT, UNREADABLE
from skilleval.loaders.dialects.agentv.templates import Variables
from skilleval.loaders.dialects.agentv.workspace import read_workspace
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.fixtures import locate_fixture
from skilleval.loaders.values import as_dict, fraction, mark_read, positive_int, required_text, text_list
from skilleval.reading.document import Value

_DEFAULT_THRESHOLD = 0.8

_INPUT = ("input", "input_messages")
_EXPECTED = ("expected_output", "expected_messages", "reference_answer")
_PROVIDERS = {"claude": "anthropic", "claude-code": "anthropic", "codex": "openai", "gemini": "google"}


def target_names(section: Value) -> list[str]:
    """Return the names of the agents that a suite or a test is for."""
    listed = section["execution"].first("targets", "target") or section.first("providers", "targets", "target")
    named = (entry.first("label", "name", "id") if isinstance(entry.data, dict) else entry for entry in listed.items())
    found = [name.text().strip() for name in named if name and isinstance(name.data, str)]
    for entry in listed.items():
        entry.mark_read()
    return [name for name in found if name != "default" and "{{" not in name]


def read_test(draft: CaseDraft, root: Value, prompt: Value, context: FileContext, mentioned_skills: list[str]) -> None:
    """Fill in the draft from its test, the suite's `root`, and one of the suite's prompts, which may be missing."""
    test, defaults = draft.entry, root["default_test"]
    if isinstance(problem := test[UNREADABLE].data, Exception):
        root.mark_read()
        raise problem
    skip_defaults = any(flag.flag() for section in (test, test["execution"]) for flag in section.each("skip_defaults"))
    inherited = [] if skip_defaults else [root]
    variables = _variables(test, defaults, templated=bool(prompt))
    _read_settings(draft, root)
    expected = variables.render(test.first(*_EXPECTED))
    if not expected and variables.values:
        expected = evolve(expected, data=variables.values.get("expected_output"))
    criteria = text_or_json(variables.render(test.first("criteria", "expected_outcome", "outcome"))).strip()
    if reference := reference_answer(expected) or criteria:
        draft.fields["expected_output"] = reference

    conversation = Conversation(draft, context)
    with draft.catch_errors(test):
        _read_input(conversation, prompt, inherited, variables)
    system, history, question = conversation.split()
    attached = list(draft.files)
    fixtures.read_files(draft, test["files"], context, locate_fixture)
    draft.fields.update(system=system, history=history)
    with draft.catch_errors(test):
        read_workspace(draft, root, context, variables, question)

    reader = AssertionReader(draft, context, variables, question, criteria, expected, mentioned_skills)
    sections = [test, test["execution"], *([] if skip_defaults else [defaults, root, root["execution"]])]
    listed = [*test.each("rubrics"), *(found for section in sections for found in section.each(*ASSERT))]
    draft.assertions += reader.read(listed, "assertion")
    turns = list(_turns(draft, reader, variables))
    reader.finish(asserted=bool(listed or turns))
    if turns:
        opening = "\n\n".join(filter(None, (question, turns[0].prompt)))
        draft.fields["turns"] = [evolve(turns[0], prompt=with_file_list(opening, attached)), *turns[1:]]
    elif question or attached:
        draft.fields["prompt"] = with_file_list(question, attached).lstrip("\n")
    elif not (draft.error or draft.fields.get("skip")):
        raise test.error('it has no "input" that ends with a message of the user. Write what the user would type.')


def _variables(test: Value, defaults: Value, templated: bool) -> Variables:
    values: dict[str, Any] = {}
    for listed in (*defaults.each("vars"), *test.each("vars")):
        as_dict(listed)
        values |= listed.data
    if not (values or templated):
        return Variables(None)
    expected = evolve(test["vars"], data={key: values[key] for key in _EXPECTED if key in values})
    return Variables(values | Variables(values).render(expected).data)


def _read_settings(draft: CaseDraft, root: Value) -> None:
    test, fields = draft.entry, draft.fields
    fields["threshold"] = _DEFAULT_THRESHOLD
    for section in (root, root["execution"], root["evaluate_options"], root["default_test"], test, test["execution"]):
        if not isinstance(section.data, dict):
            continue
        read_limits(draft, section)
        with draft.catch_errors(section):
            if "threshold" in section.data:
                fields["threshold"] = fraction(section["threshold"]) if section["threshold"] else None
            if repeat := section.first("repeat", "trials"):
                fields["trials"] = positive_int(repeat["count"] or repeat)
            if policy := section["policy"]:
                fields["policy"] = read_policy(policy)
            if section["options"]["transform"]:
                raise Unsupported('a "transform" of the output')
    draft.read_field("name", Value.text)
    draft.read_field("description", Value.text)
    draft.read_field("tags", text_list)
    mark_read(test, "metadata", "conversation_id", "mode", "note")
    targets = target_names(test)
    fields["models"] = dict.fromkeys((*targets, *(_PROVIDERS[name] for name in targets if name in _PROVIDERS)))


def _read_input(conversation: Conversation, prompt: Value, inherited: list[Value], variables: Variables) -> None:
    """Add the suite's messages, the test's messages and the attached files to the conversation."""
    test, context = conversation.draft.entry, conversation.context
    for system in (found for root in inherited for found in root["defaults"].each("system_message")):
        conversation.messages.append(("system", variables.render(system).text()))
    own_input = test.first(*_INPUT) or (test["input"] if prompt else test.first(*aliases.PROMPT))
    for value in (*(root.first(*_INPUT) for root in inherited), own_input):
        conversation.add(variables.render(value))
    files = next(filter(None, (section["input_files"] for section in (test, *inherited))), test["input_files"])
    paths = list(variables.render(files).items())
    if prompt and not own_input:
        conversation.add(variables.render(_template(prompt, context)))
    elif not (own_input or test["turns"]):
        if variables.values and "input" in variables.values:
            conversation.add(evolve(test["vars"], data=variables.values["input"]))
        elif prompt_files := [path for path in paths if path.text().rpartition("/")[2] == "PROMPT.md"]:
            conversation.add(references.read_content(prompt_files[0], context))
            paths.remove(prompt_files[0])
        elif (test.document.path.parent / "PROMPT.md").is_file():
            conversation.add(references.read_content(evolve(test, data="PROMPT.md"), context))
    conversation.attach(paths)


def _template(prompt: Value, context: FileContext) -> Value:
    """Return the template that an entry of `prompts` contains or names."""
    if isinstance(prompt.data, dict) and "role" not in prompt.data:
        mark_read(prompt, "id", "label")
        if prompt.first("command", "function"):
            raise Unsupported("a prompt that a program makes")
        prompt = prompt.first("prompt", "raw", "messages", "file", "id")
    if not references.names_a_file(prompt) or "{{" in prompt.data:
        return prompt
    if references.is_program(prompt):
        raise Unsupported("a prompt that a program makes")
    if prompt.text().endswith((".json", ".yaml", ".yml")):
        return context.include(references.find(prompt, context))
    return references.read_content(prompt, context)


def _turns(draft: CaseDraft, reader: AssertionReader, variables: Variables) -> Iterator[Turn]:
    """Read the turns of a conversation. Each turn has a weight of 1, and so have the final assertions together."""
    test = draft.entry
    if not test["turns"]:
        return
    aggregation = test["aggregation"].optional_text() or "mean"
    if aggregation not in ("mean", "min"):
        draft.skip_unsupported(test["aggregation"], f'the aggregation "{shorten(aggregation, 40)}"')
    if aggregation == "min" or test["on_turn_failure"].data == "stop":
        draft.fields["threshold"] = None
    draft.assertions[:] = with_total_weight(draft.assertions, 1)
    for number, turn in enumerate(test["turns"].items(), 1):
        with draft.catch_errors(turn, part := f"turn {number}"):
            prompt = required_text(variables.render(turn["input"] if isinstance(turn.data, dict) else turn))
            turn_reader = evolve(
                reader, question=prompt, criteria="", expected=variables.render(turn["expected_output"])
            )
            assertions = (
                turn_reader.read(list(turn.each(*ASSERT)), f"{part}, assertion") or turn_reader.against_reference()
            )
            yield Turn(prompt, with_total_weight(assertions, 1))
