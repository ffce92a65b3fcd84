"""AgentV's prompts and rubrics for a judge, as criteria."""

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
from skilleval.loaders.assertion_types import SPELLINGS, TYPES, spelled
from skilleval.loaders.assertions import is_sentence, read_assertion, statement
from skilleval.loaders.cases import CaseDraft, Unsupported
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.dialects.agentv.assertion_types import CHECKS, PASSING, NothingExpected, read_fields
from skilleval.loaders.dialects.agentv.messages import are_messages, reference_answer
from skilleval.loaders.dialects.agentv.references import read_program
from skilleval.loaders.dialects.agentv.rows import ASSERT
from skilleval.loaders.dialects.agentv.templates import PLACEHOLDER, Variables, as_text
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import fraction, mapping, note, typed
from skilleval.reading.document import Value, is_flag

# MERGED FROM loaders.agentv.graders: A test's list of assertions: what all types share, and the types that need the test or the author's files.


_JUDGES = ("llm_judge", "llm_grader", "llm_rubric", "rubrics", "rubric", "agent_judge", "agent_grader", "g_eval")
_OF_ANY_TYPE = ("type", "name", "metric", "id", "weight", "required", "min_score", "negate", "description")
_OF_A_PROGRAM = ("command", "script", "path", "cwd", "timeout_ms", "config", "target", "provider")
_MOST_INCLUDES = 3


@define
class Graders:
    """Reads the assertions of one test or turn. `mentioned` collects the skills that they name."""

    draft: CaseDraft
    site: FileContext
    variables: Variables
    question: str
    criteria: str
    expected: Value
    mentioned: list[str]
    _types: set[str] = Factory(set)

    def read(self, lists: Sequence[Value], noun: str, depth: int = 0) -> list[BaseAssertion]:
        """The sentences of one list are one rubric, which weighs as much as any other assertion."""
        found: list[BaseAssertion] = []
        number = 0
        for listed in lists:
            sentences = []
            for written in listed.items():
                number += 1
                with self.draft.reading(written, part := f"{noun} {number}"):
                    entry = self.variables.render(written, FOR_THE_JUDGE)
                    if is_sentence(entry) or (listed.keys[-1] == "rubrics" and not entry["type"]):
                        sentences.append(self._filled(read_rubric(entry)))
                    elif entry["include"]:
                        found += self._included(entry["include"], part, depth)
                    else:
                        found += self._flat(entry, part)
            self._types.update(["rubrics"] if sentences else [])
            found += self.sharing(sentences, 1)
        return found

    def finish(self, asserted: bool) -> None:
        """With no assertion, the judge grades `criteria`."""
        if not asserted:
            passive = self.variables.values is not None and not self.criteria
            self.draft.assertions += [] if passive else self.against_reference()
        elif (
            self.criteria and self._types <= CHECKS.keys() and self.criteria != reference_answer(self.expected).strip()
        ):
            message = '"criteria" is not graded, as no assertion asks a judge. To grade it, add "type: llm-judge".'
            self.draft.entry["criteria"].report("criteria-not-graded", "warning", f"{self.draft.where()}: {message}")

    def against_reference(self) -> list[BaseAssertion]:
        reference = reference_answer(self.expected).strip()
        text = self.criteria or (reference and f"The outcome agrees with this expected output: {reference}")
        return [Criterion(text, scale="0-1")] if text else []

    @staticmethod
    def sharing(assertions: Sequence[Any], weight: float) -> list[BaseAssertion]:
        """The assertions, with `weight` between them."""
        total = sum(assertion.weight for assertion in assertions)
        return [evolve(one, weight=one.weight * weight / total if total else 0) for one in assertions]

    def _included(self, name: Value, part: str, depth: int) -> list[BaseAssertion]:
        if depth >= _MOST_INCLUDES:
            raise name.error(
                f"includes are nested more than {_MOST_INCLUDES} deep. Check for one that includes itself."
            )
        path = name if references.names_a_file(name) else evolve(name, data=f".agentv/templates/{name.text()}.yaml")
        root = self.site.include(self._hidden(path))
        if not (listed := root.first(*ASSERT) if isinstance(root.data, dict) else root):
            raise name.error('the included file has no list under "assert". Add one.')
        return self.read([listed], f"{part}, included assertion", depth + 1)

    def _hidden(self, written: Value) -> Path:
        """A file of checks, which the agent must not read wherever it lies."""
        path = references.find(written, self.site)
        self.draft.fields.setdefault("hide", []).append(path)
        return path

    def _from_file(self, written: Value) -> Value:
        self._hidden(written)
        return self.variables.render(references.content(written, self.site), FOR_THE_JUDGE)

    def _flat(self, entry: Value, part: str) -> list[BaseAssertion]:
        """The assertion; or a plain rubric's criteria, which score the same and each show their verdict."""
        try:
            assertion = self._one(entry, part)
        except NothingExpected:
            if entry.keys[: len(self.draft.entry.keys)] == self.draft.entry.keys or spelled(entry) != "field_accuracy":
                raise
            entry.pass_over()
            return []  # The suite's own, for its other tests. Each field has had its warning.
        plain = spelled(entry) in _JUDGES and not assertion.required and assertion.min_score == PASSING
        if isinstance(assertion, Composite) and plain:
            return self.sharing(assertion.assertions, assertion.weight)
        return [assertion]

    def _one(self, entry: Value, part: str) -> BaseAssertion:
        if is_sentence(entry):
            return self._filled(read_rubric(entry))
        if entry["transform"]:
            raise Unsupported('a "transform" of the output')
        name = spelled(entry)
        negated = bool(entry["negate"]) and entry["negate"].flag()
        if name.startswith("not_") and (name[4:] in CHECKS or name[4:] in _READERS):
            name, negated = name[4:], not negated
        self._types.add(name)
        if name in CHECKS:
            assertion = CHECKS[name](entry)
        elif name in _READERS:
            assertion = _READERS[name](self, entry, part)
        else:
            assertion = self._shared(entry, name, part)
        return evolve(_opposite(assertion) if negated else assertion, **_options(entry))

    def _shared(self, entry: Value, name: str, part: str) -> BaseAssertion:
        known = dict.fromkeys(kind.replace("_", "-") for kind in (*CHECKS, *_READERS, *TYPES))
        if name and name not in TYPES and name not in SPELLINGS:
            written = shorten(entry["type"].text(), 80)
            if difflib.get_close_matches(written, known, cutoff=0.85):
                raise entry.error(f'unknown type "{written}". {suggestion(written, known)}')
            raise Unsupported(f'the assertion type "{written}"')
        return cast(BaseAssertion, read_assertion(entry, self.draft.where(part)))

    def _filled(self, criterion: Criterion) -> Criterion:
        if "{{" not in criterion.text:
            return criterion
        others = {"metadata": as_text(self.draft.entry["metadata"].data), "rubrics": "", "rubric": self.criteria}
        text = fill_prompt(criterion.text, self.question, self.criteria, reference_answer(self.expected), others)
        return evolve(criterion, text=text)

    def _judge(self, entry: Value, _: str) -> BaseAssertion:
        note(entry, "target", "provider", "model", "temperature", "max_steps")  # The caller picks the one judge.
        prompt, value = entry["prompt"], entry.first("rubrics", "criteria", "value", "text")
        if isinstance(prompt.data, dict) or (references.names_a_file(prompt) and references.is_program(prompt)):
            raise Unsupported("a judge's prompt that a program makes")
        if references.names_a_file(prompt):
            prompt = self._from_file(prompt)
        if references.names_a_file(value) and value.text().startswith("file://"):
            value = self._from_file(value)
        if isinstance(value.data, list | dict) or (value and spelled(entry).startswith("rubric")):
            criteria = [read_rubric(item) for item in value.items()]
            if prompt:
                criteria = [evolve(one, text=f"{one.text}\n\nGuidance: {prompt.text().strip()}") for one in criteria]
            return Composite(list(map(self._filled, criteria)), min_score=PASSING)
        scale: Any = entry["scale"].optional_text() or "0-1"
        texts = [part.text().strip() for part in (value, prompt) if part]
        if texts:
            own = evolve(self, criteria=value.text()) if value and prompt and not self.criteria else self
            return own._filled(Criterion("\n\n".join(texts), scale=scale))
        return next(iter(self.against_reference()), Criterion("The agent did all that it was asked", scale=scale))

    def _goal(self, entry: Value, _: str) -> BaseAssertion:
        goal = entry["value"]["goal"] or entry["value"]
        return Criterion(f"The agent reached this goal: {goal.text().strip()}", scale="0-1")

    def _program(self, entry: Value, _: str) -> CodeJudge:
        if entry["target"]["max_calls"] or entry["provider"]["max_calls"]:
            raise Unsupported("a model for its code judge to call")
        program = read_program(entry, self.site)
        own = {key: typed(entry[key].data) for key in entry.data if key not in (*_OF_ANY_TYPE, *_OF_A_PROGRAM)}
        extra = {"config": own | mapping(entry["config"]), "criteria": self.criteria}
        extra["metadata"] = mapping(self.draft.entry["metadata"])
        if expected := typed(self.expected.data):
            extra["expected_output"] = (
                expected if are_messages(expected) else [{"role": "assistant", "content": expected}]
            )
        protocol: Any = "script" if spelled(entry).removeprefix("not_") == "script" else "code-judge"
        return CodeJudge(**program, extra={key: value for key, value in extra.items() if value}, protocol=protocol)

    def _composite(self, entry: Value, part: str) -> BaseAssertion:
        written = list(entry.first(*ASSERT, "graders").items())
        members = [self._one(member, part) for member in written]
        aggregator, least = entry["aggregator"], entry["threshold"]
        if spelled(entry).endswith("assert_set"):
            return Composite(members, min_score=fraction(least) if least else None)
        kind, weights = spelled(aggregator) or "weighted_average", aggregator["weights"]
        if kind == "threshold":
            return Composite(members, aggregate="share", min_score=fraction(aggregator["threshold"]))
        if kind in ("code_judge", "code_grader"):
            return Composite(members, aggregate=CodeJudge(**read_program(aggregator, self.site)), min_score=PASSING)
        if kind in _JUDGES and isinstance(judge := self._judge(aggregator, part), Criterion):
            return Composite(members, aggregate=judge, min_score=PASSING)
        if kind != "weighted_average":
            raise Unsupported(f'the aggregator "{shorten(kind, 40)}"')
        named = [member.name for member in members if member.name]
        if stray := next((name for name in mapping(weights) if name not in named), None):
            raise weights.error(f'no member is named "{shorten(stray, 80)}". {suggestion(stray, named)}')
        members = [
            evolve(one, weight=weights[one.name].number()) if one.name and weights[one.name] else one for one in members
        ]
        return Composite(members, min_score=PASSING)

    def _fields(self, entry: Value, _: str) -> BaseAssertion:
        return read_fields(entry, reference_answer(self.expected))

    def _skill(self, entry: Value, _: str) -> BaseAssertion:
        named = [item["name"] or item for item in entry.first("skill", "value").items()]
        if not named:
            raise entry.error('it names no skill. Add "skill".')
        self.mentioned += [name.text().strip() for name in named]
        opened = [SkillOpened(name.text().strip()) for name in named]
        assertion = opened[0] if len(opened) == 1 else Composite(opened, aggregate="all")
        return assertion if not entry["should_trigger"] or entry["should_trigger"].flag() else Not(assertion)


def _opposite(assertion: BaseAssertion) -> BaseAssertion:
    """A check of a missing file's content fails, a negative one too."""
    if isinstance(assertion, ContentAssertion) and assertion.path:
        return Composite([FileExists(assertion.path), Not(assertion)], aggregate="all")
    return Not(assertion)


def _options(entry: Value) -> dict[str, Any]:
    options: dict[str, Any] = {}
    note(entry, "id", "description")
    if name := entry.first("name", "metric"):
        options["name"] = name.text()
    if weight := entry["weight"]:
        options["weight"] = weight.number()
    if (required := entry["required"]) and (is_flag(required.data) or not re.search(r"\d", required.text())):
        options["required"] = required.flag()
    elif required:
        options.update({"required": True, "min_score": fraction(required)} if required.number() else {})
    if least := entry["min_score"] or (spelled(entry) in _JUDGES and entry["threshold"]):
        options["min_score"] = fraction(least)
    return options


_READERS: dict[str, Callable[[Graders, Value, str], BaseAssertion]] = {
    **dict.fromkeys(_JUDGES, Graders._judge),
    **dict.fromkeys(("code_judge", "code_grader", "code", "script"), Graders._program),
    **dict.fromkeys(("composite", "assert_set"), Graders._composite),
    **dict.fromkeys(("skill_trigger", "skill_used"), Graders._skill),
    "field_accuracy": Graders._fields,
    "trajectory:goal_success": Graders._goal,
}


# Our judge is shown the outcome apart from the criteria, so that an agent's words stay data.
_SHOWN = {
    **dict.fromkeys(("answer", "output", "candidate_answer", "output_text"), "(the agent's reply)"),
    "file_changes": "(the changes in the workspace)",
    "tool_calls": "(the agent's tool calls)",
    "EVALUATOR_RESULTS_JSON": "(the results of the checks)",
}
_ASKED = ("question", "input", "input_text")
_EXPECTED = ("reference_answer", "expected_output", "expected_output_text")
_CRITERIA = ("criteria", "expected_outcome")
FOR_THE_JUDGE = frozenset((*_SHOWN, *_ASKED, *_EXPECTED, *_CRITERIA, "metadata", "rubrics", "rubric"))


def fill_prompt(prompt: str, question: str, criteria: str, reference: str, others: Mapping[str, str]) -> str:
    known = {
        **others,
        **_SHOWN,
        **dict.fromkeys(_ASKED, question),
        **dict.fromkeys(_EXPECTED, reference),
        **dict.fromkeys(_CRITERIA, criteria),
    }
    return PLACEHOLDER.sub(lambda found: found[0] if found[1] else known.get(found[2], found[0]), prompt).strip()


def read_rubric(item: Value) -> Criterion:
    """A plain item is required unless it says otherwise. One with score ranges is not."""
    if is_sentence(item):
        return Criterion(statement(item), required=True)
    note(item, "id")
    ranges = item["score_ranges"]
    text = item.first("outcome", "expected_outcome", "description", "criteria", "text", *(["id"] if ranges else []))
    options: dict[str, Any] = {"required": item["required"].flag() if item["required"] else not ranges}
    if item["weight"]:
        options["weight"] = item["weight"].number()
    if least := item["required_min_score"]:
        options.update(required=True, min_score=least.number() / 10)
    elif least := item["min_score"]:
        options.update(required=True, min_score=fraction(least))
    if ranges:
        options.update(scale="0-10", levels=_levels(ranges))
    elif item["operator"].data == "contradiction":
        return Criterion(f"Nothing in the outcome contradicts this: {text.text().strip()}", **options)
    return Criterion(text.text().strip(), **options)


def _levels(ranges: Value) -> dict[str, str]:
    if not isinstance(ranges.data, list):
        return {key: ranges[key].text() for key in mapping(ranges)}
    return {
        "-".join(level["score_range"].texts()): level.first("outcome", "expected_outcome", "description").text()
        for level in ranges.items()
    }
