"""AgentV's prompts and rubrics for a judge, as criteria."""

from collections.abc import Mapping
from typing import Any

from skilleval.assertions import Criterion
from skilleval.loaders.agentv.templates import PLACEHOLDER
from skilleval.loaders.cases import fraction, mapping, note
from skilleval.loaders.sentences import is_sentence, statement
from skilleval.reading.document import Value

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
