"""Reading the assertions of an AgentV test: lists and includes, rubrics and judges, code judges and composites.

The types that need only their own entry are in `assertion_types`.
"""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from attrs import Factory, define, evolve

from skilleval.assertions import CodeJudge, Composite, Criterion, FileExists, Not, SkillOpened
from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.content import ContentAssertion
from skilleval.core.text import shorten, suggestion
from skilleval.loaders.assertion_types import TYPE_ALIASES, TYPES, type_name
from skilleval.loaders.assertions import is_sentence, read_assertion, read_sentence
from skilleval.loaders.cases import CaseDraft, Unsupported
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.dialects.agentv.assertion_types import (
    PASSING_SCORE,
    SIMPLE_TYPES,
    NoExpectedFields,
    read_field_accuracy,
)
from skilleval.loaders.dialects.agentv.messages import are_messages, reference_answer
from skilleval.loaders.dialects.agentv.references import read_program
from skilleval.loaders.dialects.agentv.rows import ASSERT
from skilleval.loaders.dialects.agentv.templates import PLACEHOLDER, Variables, as_text
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import as_dict, fraction, mark_read, parse_scalars
from skilleval.reading.document import Value, is_flag

_JUDGES = ("llm_judge", "llm_grader", "llm_rubric", "rubrics", "rubric", "agent_judge", "agent_grader", "g_eval")
_COMMON_KEYS = ("type", "name", "metric", "id", "weight", "required", "min_score", "negate", "description")
_PROGRAM_KEYS = ("command", "script", "path", "cwd", "timeout_ms", "config", "target", "provider")
_MAX_INCLUDE_DEPTH = 3

# Our judge is shown the outcome apart from the criteria, so that an agent's words stay data.
_OUTCOME_VARIABLES = {
    **dict.fromkeys(("answer", "output", "candidate_answer", "output_text"), "(the agent's reply)"),
    "file_changes": "(the changes in the workspace)",
    "tool_calls": "(the agent's tool calls)",
    "EVALUATOR_RESULTS_JSON": "(the results of the checks)",
}
_QUESTION_VARIABLES = ("question", "input", "input_text")
_REFERENCE_VARIABLES = ("reference_answer", "expected_output", "expected_output_text")
_CRITERIA_VARIABLES = ("criteria", "expected_outcome")
_JUDGE_VARIABLES = frozenset(
    (
        *_OUTCOME_VARIABLES,
        *_QUESTION_VARIABLES,
        *_REFERENCE_VARIABLES,
        *_CRITERIA_VARIABLES,
        "metadata",
        "rubrics",
        "rubric",
    )
)


@define
class AssertionReader:
    """Reads the assertions of one test or turn. `mentioned_skills` collects the skills that they name."""

    draft: CaseDraft
    context: FileContext
    variables: Variables
    question: str
    criteria: str
    expected: Value
    mentioned_skills: list[str]
    _types: set[str] = Factory(set)

    def read(self, lists: Sequence[Value], noun: str, depth: int = 0) -> list[BaseAssertion]:
        """Read lists of assertions. The sentences of one list form one rubric, with the weight of one assertion."""
        found: list[BaseAssertion] = []
        number = 0
        for listed in lists:
            sentences = []
            for written in listed.items():
                number += 1
                with self.draft.catch_errors(written, part := f"{noun} {number}"):
                    entry = self.variables.render(written, _JUDGE_VARIABLES)
                    if is_sentence(entry) or (listed.keys[-1] == "rubrics" and not entry["type"]):
                        sentences.append(self._fill_criterion(_read_rubric_item(entry)))
                    elif entry["include"]:
                        found += self._read_include(entry["include"], part, depth)
                    else:
                        found += self._read_flattened(entry, part)
            self._types.update(["rubrics"] if sentences else [])
            found += with_total_weight(sentences, 1)
        return found

    def finish(self, asserted: bool) -> None:
        """Have the judge grade a test without assertions. Otherwise, warn if no assertion grades its `criteria`."""
        if not asserted:
            reference_only = self.variables.values is not None and not self.criteria
            self.draft.assertions += [] if reference_only else self.against_reference()
        elif (
            self.criteria
            and self._types <= SIMPLE_TYPES.keys()
            and self.criteria != reference_answer(self.expected).strip()
        ):
            message = '"criteria" is not graded, as no assertion asks a judge. To grade it, add "type: llm-judge".'
            self.draft.entry["criteria"].report("criteria-not-graded", "warning", f"{self.draft.label()}: {message}")

    def against_reference(self) -> list[BaseAssertion]:
        """Make a criterion from the test's `criteria`, or else from its expected output, if it has either."""
        reference = reference_answer(self.expected).strip()
        text = self.criteria or (reference and f"The outcome agrees with this expected output: {reference}")
        return [Criterion(text, scale="0-1")] if text else []

    def _read_include(self, name: Value, part: str, depth: int) -> list[BaseAssertion]:
        if depth >= _MAX_INCLUDE_DEPTH:
            raise name.error(
                f"includes are nested more than {_MAX_INCLUDE_DEPTH} deep. Check for one that includes itself."
            )
        path = name if references.names_a_file(name) else evolve(name, data=f".agentv/templates/{name.text()}.yaml")
        root = self.context.include(self._find_and_hide(path))
        if not (listed := root.first(*ASSERT) if isinstance(root.data, dict) else root):
            raise name.error('the included file has no list under "assert". Add one.')
        return self.read([listed], f"{part}, included assertion", depth + 1)

    def _find_and_hide(self, written: Value) -> Path:
        """Find a file of assertions, and hide it from the agent wherever it is."""
        path = references.find(written, self.context)
        self.draft.fields.setdefault("hide", []).append(path)
        return path

    def _from_file(self, written: Value) -> Value:
        self._find_and_hide(written)
        return self.variables.render(references.read_content(written, self.context), _JUDGE_VARIABLES)

    def _read_flattened(self, entry: Value, part: str) -> list[BaseAssertion]:
        """Read one entry. A plain rubric is split into its criteria, which score the same and each show a verdict."""
        try:
            assertion = self._read_entry(entry, part)
        except NoExpectedFields:
            if (
                entry.keys[: len(self.draft.entry.keys)] == self.draft.entry.keys
                or type_name(entry) != "field_accuracy"
            ):
                raise
            entry.mark_read()
            return []  # It is the suite's assertion, meant for other tests. Each field has a warning already.
        plain = type_name(entry) in _JUDGES and not assertion.required and assertion.min_score == PASSING_SCORE
        if isinstance(assertion, Composite) and plain:
            return with_total_weight(assertion.assertions, assertion.weight)
        return [assertion]

    def _read_entry(self, entry: Value, part: str) -> BaseAssertion:
        if is_sentence(entry):
            return self._fill_criterion(_read_rubric_item(entry))
        if entry["transform"]:
            raise Unsupported('a "transform" of the output')
        name = type_name(entry)
        negated = bool(entry["negate"]) and entry["negate"].flag()
        if name.startswith("not_") and (name[4:] in SIMPLE_TYPES or name[4:] in _READERS):
            name, negated = name[4:], not negated
        self._types.add(name)
        if name in SIMPLE_TYPES:
            assertion = SIMPLE_TYPES[name](entry)
        elif name in _READERS:
            assertion = _READERS[name](self, entry, part)
        else:
            assertion = self._read_shared_type(entry, name, part)
        return evolve(_negate(assertion) if negated else assertion, **_options(entry))

    def _read_shared_type(self, entry: Value, name: str, part: str) -> BaseAssertion:
        """Read a type that AgentV lacks and all dialects share."""
        type_names = dict.fromkeys(kind.replace("_", "-") for kind in (*SIMPLE_TYPES, *_READERS, *TYPES))
        if name and name not in TYPES and name not in TYPE_ALIASES:
            written = shorten(entry["type"].text(), 80)
            if difflib.get_close_matches(written, type_names, cutoff=0.85):
                raise entry.error(f'unknown type "{written}". {suggestion(written, type_names)}')
            raise Unsupported(f'the assertion type "{written}"')
        return cast(BaseAssertion, read_assertion(entry, self.draft.label(part)))

    def _fill_criterion(self, criterion: Criterion) -> Criterion:
        if "{{" not in criterion.text:
            return criterion
        others = {"metadata": as_text(self.draft.entry["metadata"].data), "rubrics": "", "rubric": self.criteria}
        text = _fill_prompt(criterion.text, self.question, self.criteria, reference_answer(self.expected), others)
        return evolve(criterion, text=text)

    def _judge(self, entry: Value, _: str) -> BaseAssertion:
        mark_read(entry, "target", "provider", "model", "temperature", "max_steps")  # The caller picks the one judge.
        prompt, value = entry["prompt"], entry.first("rubrics", "criteria", "value", "text")
        if isinstance(prompt.data, dict) or (references.names_a_file(prompt) and references.is_program(prompt)):
            raise Unsupported("a judge's prompt that a program makes")
        if references.names_a_file(prompt):
            prompt = self._from_file(prompt)
        if references.names_a_file(value) and value.text().startswith("file://"):
            value = self._from_file(value)
        if isinstance(value.data, list | dict) or (value and type_name(entry).startswith("rubric")):
            criteria = [_read_rubric_item(item) for item in value.items()]
            if prompt:
                criteria = [evolve(one, text=f"{one.text}\n\nGuidance: {prompt.text().strip()}") for one in criteria]
            return Composite(list(map(self._fill_criterion, criteria)), min_score=PASSING_SCORE)
        scale: Any = entry["scale"].optional_text() or "0-1"
        texts = [part.text().strip() for part in (value, prompt) if part]
        if texts:
            own = evolve(self, criteria=value.text()) if value and prompt and not self.criteria else self
            return own._fill_criterion(Criterion("\n\n".join(texts), scale=scale))
        return next(iter(self.against_reference()), Criterion("The agent did all that it was asked", scale=scale))

    def _goal(self, entry: Value, _: str) -> BaseAssertion:
        goal = entry["value"]["goal"] or entry["value"]
        return Criterion(f"The agent reached this goal: {goal.text().strip()}", scale="0-1")

    def _program(self, entry: Value, _: str) -> CodeJudge:
        if entry["target"]["max_calls"] or entry["provider"]["max_calls"]:
            raise Unsupported("a model for its code judge to call")
        program = read_program(entry, self.context)
        own = {key: parse_scalars(entry[key].data) for key in entry.data if key not in (*_COMMON_KEYS, *_PROGRAM_KEYS)}
        extra = {"config": own | as_dict(entry["config"]), "criteria": self.criteria}
        extra["metadata"] = as_dict(self.draft.entry["metadata"])
        if expected := parse_scalars(self.expected.data):
            extra["expected_output"] = (
                expected if are_messages(expected) else [{"role": "assistant", "content": expected}]
            )
        protocol: Any = "script" if type_name(entry).removeprefix("not_") == "script" else "code-judge"
        return CodeJudge(**program, extra={key: value for key, value in extra.items() if value}, protocol=protocol)

    def _composite(self, entry: Value, part: str) -> BaseAssertion:
        written = list(entry.first(*ASSERT, "graders").items())
        members = [self._read_entry(member, part) for member in written]
        aggregator, minimum = entry["aggregator"], entry["threshold"]
        if type_name(entry).endswith("assert_set"):
            return Composite(members, min_score=fraction(minimum) if minimum else None)
        kind, weights = type_name(aggregator) or "weighted_average", aggregator["weights"]
        if kind == "threshold":
            return Composite(members, aggregate="share", min_score=fraction(aggregator["threshold"]))
        if kind in ("code_judge", "code_grader"):
            return Composite(
                members, aggregate=CodeJudge(**read_program(aggregator, self.context)), min_score=PASSING_SCORE
            )
        if kind in _JUDGES and isinstance(judge := self._judge(aggregator, part), Criterion):
            return Composite(members, aggregate=judge, min_score=PASSING_SCORE)
        if kind != "weighted_average":
            raise Unsupported(f'the aggregator "{shorten(kind, 40)}"')
        named = [member.name for member in members if member.name]
        if unknown := next((name for name in as_dict(weights) if name not in named), None):
            raise weights.error(f'no member is named "{shorten(unknown, 80)}". {suggestion(unknown, named)}')
        members = [
            evolve(one, weight=weights[one.name].number()) if one.name and weights[one.name] else one for one in members
        ]
        return Composite(members, min_score=PASSING_SCORE)

    def _fields(self, entry: Value, _: str) -> BaseAssertion:
        return read_field_accuracy(entry, reference_answer(self.expected))

    def _skill(self, entry: Value, _: str) -> BaseAssertion:
        named = [item["name"] or item for item in entry.first("skill", "value").items()]
        if not named:
            raise entry.error('it names no skill. Add "skill".')
        self.mentioned_skills += [name.text().strip() for name in named]
        opened = [SkillOpened(name.text().strip()) for name in named]
        assertion = opened[0] if len(opened) == 1 else Composite(opened, aggregate="all")
        return assertion if not entry["should_trigger"] or entry["should_trigger"].flag() else Not(assertion)


def with_total_weight(assertions: Sequence[Any], weight: float) -> list[BaseAssertion]:
    """Scale the weights of the assertions so that they add up to `weight`."""
    total = sum(assertion.weight for assertion in assertions)
    return [evolve(one, weight=one.weight * weight / total if total else 0) for one in assertions]


def _negate(assertion: BaseAssertion) -> BaseAssertion:
    """Invert an assertion. One on a file's content still fails if the file is missing."""
    if isinstance(assertion, ContentAssertion) and assertion.path:
        return Composite([FileExists(assertion.path), Not(assertion)], aggregate="all")
    return Not(assertion)


def _options(entry: Value) -> dict[str, Any]:
    options: dict[str, Any] = {}
    mark_read(entry, "id", "description")
    if name := entry.first("name", "metric"):
        options["name"] = name.text()
    if weight := entry["weight"]:
        options["weight"] = weight.number()
    if (required := entry["required"]) and (is_flag(required.data) or not re.search(r"\d", required.text())):
        options["required"] = required.flag()
    elif required:
        options.update({"required": True, "min_score": fraction(required)} if required.number() else {})
    if minimum := entry["min_score"] or (type_name(entry) in _JUDGES and entry["threshold"]):
        options["min_score"] = fraction(minimum)
    return options


def _fill_prompt(prompt: str, question: str, criteria: str, reference: str, others: Mapping[str, str]) -> str:
    """Fill in the variables of a judge's prompt. Unknown ones stay as they are."""
    variables = {
        **others,
        **_OUTCOME_VARIABLES,
        **dict.fromkeys(_QUESTION_VARIABLES, question),
        **dict.fromkeys(_REFERENCE_VARIABLES, reference),
        **dict.fromkeys(_CRITERIA_VARIABLES, criteria),
    }
    return PLACEHOLDER.sub(lambda found: found[0] if found[1] else variables.get(found[2], found[0]), prompt).strip()


def _read_rubric_item(item: Value) -> Criterion:
    """Read one item of a rubric. By default, a plain item is required and one with score ranges is not."""
    if is_sentence(item):
        return Criterion(read_sentence(item), required=True)
    mark_read(item, "id")
    ranges = item["score_ranges"]
    text = item.first("outcome", "expected_outcome", "description", "criteria", "text", *(["id"] if ranges else []))
    options: dict[str, Any] = {"required": item["required"].flag() if item["required"] else not ranges}
    if item["weight"]:
        options["weight"] = item["weight"].number()
    if minimum := item["required_min_score"]:
        options.update(required=True, min_score=minimum.number() / 10)
    elif minimum := item["min_score"]:
        options.update(required=True, min_score=fraction(minimum))
    if ranges:
        options.update(scale="0-10", levels=_levels(ranges))
    elif item["operator"].data == "contradiction":
        return Criterion(f"Nothing in the outcome contradicts this: {text.text().strip()}", **options)
    return Criterion(text.text().strip(), **options)


def _levels(ranges: Value) -> dict[str, str]:
    if not isinstance(ranges.data, list):
        return {key: ranges[key].text() for key in as_dict(ranges)}
    return {
        "-".join(level["score_range"].texts()): level.first("outcome", "expected_outcome", "description").text()
        for level in ranges.items()
    }


_READERS: dict[str, Callable[[AssertionReader, Value, str], BaseAssertion]] = {
    **dict.fromkeys(_JUDGES, AssertionReader._judge),
    **dict.fromkeys(("code_judge", "code_grader", "code", "script"), AssertionReader._program),
    **dict.fromkeys(("composite", "assert_set"), AssertionReader._composite),
    **dict.fromkeys(("skill_trigger", "skill_used"), AssertionReader._skill),
    "field_accuracy": AssertionReader._fields,
    "trajectory:goal_success": AssertionReader._goal,
}
