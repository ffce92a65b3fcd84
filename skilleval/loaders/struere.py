"""Struere's `*.eval.yaml`: conversations with an agent, checked turn by turn."""

from collections.abc import Iterable

from skilleval.assertions import Contains, Criterion, NotRegex, Regex, ToolCalled, ToolNotCalled
from skilleval.core.case import Assertion, Turn
from skilleval.loaders import fixtures, names
from skilleval.loaders.agent_skills import locate_fixture
from skilleval.loaders.assertion_entries import read_assertion, read_options
from skilleval.loaders.assertion_types import AssertionType, literal, spelled
from skilleval.loaders.cases import Draft, Unsupported, filled, mapping, prose, read_cases, read_limits, words
from skilleval.loaders.dialect import Contents, Dialect, Site, are_results, has, maps
from skilleval.loaders.entity_files import read_entities
from skilleval.reading.document import Value

DEFAULT_JUDGE = "claude-haiku-4-5-20251001"

_FINAL = ("finalAssertions", "final_assertions")
_MATCHES = AssertionType(names.PATTERN, lambda x, _, o: Regex(x.text(), ignore_case=True, **o))
_TYPES = {
    "llm_judge": AssertionType(("criteria", "value"), lambda x, _, o: Criterion(prose(x), scale="1-5", **o)),
    "contains": AssertionType(names.PHRASE, lambda x, _, o: Contains(x.text(), ignore_case=True, **o)),
    "not_contains": AssertionType(names.PHRASE, lambda x, _, o: NotRegex(literal(x.text()), ignore_case=True, **o)),
    "matches": _MATCHES,
    "regex": _MATCHES,
    "tool_called": AssertionType(names.TOOL, lambda x, _, o: ToolCalled(x.text(), **o)),
    "tool_not_called": AssertionType(names.TOOL, lambda x, _, o: ToolNotCalled(x.text(), **o)),
}


def _recognises(root: Value, _: Site) -> bool:
    if not isinstance(root.data, dict) or "cases" not in root.data or are_results(root["cases"]):
        return False
    cases = maps(root["cases"])
    if any(has(case, names.PROMPT) for case in cases):
        return False
    turns = (turn for case in cases if isinstance(case.get("turns"), list) for turn in case["turns"])
    spoken = any(isinstance(turn, dict) and has(turn, ("user", "role")) for turn in turns)
    graded = any(has(case, _FINAL) or "assertions" in str(case.get("turns")) for case in cases)
    return {"suite", "agent"} <= root.data.keys() or (spoken and (graded or "suite" in root.data))


def _read(root: Value, site: Site) -> Contents:
    if root["cases"] and not isinstance(root["cases"].data, list):
        raise root["cases"].error('"cases" must be a list. Start each case with "- name:".')
    entities, problem, sources = read_entities(site)

    def fill(draft: Draft) -> None:
        entry = draft.entry
        draft.take("name", Value.text)
        draft.take("description", Value.text)
        draft.take("tags", words)
        read_limits(draft, entry)
        fixtures.read_files(draft, entry["files"], site, locate_fixture)
        turns = [_turn(draft, turn, f"turn {number}") for number, turn in enumerate(entry["turns"].items(), 1)]
        draft.fields.update(turns=list(filter(None, turns)), entities=entities)
        draft.assertions += _assertions(draft, entry.each(*_FINAL, "assertions"), "final assertion")
        context = {"channel": entry["channel"].optional_text(), "params": mapping(entry["contextParams"])}
        draft.fields["context"] = {key: value for key, value in context.items() if value}
        if not turns:
            raise entry.error('it has no "turns". Add one, such as "- user: Hello".')
        draft.error = draft.error or problem

    about = {
        "slug": root["slug"].optional_text(),
        "agent": root["agent"].optional_text(),
        "description": root["description"].optional_text(),
        "judge_model": root["judgeModel"].optional_text() or DEFAULT_JUDGE,
        "judge_instructions": root["judgePrompt"].optional_text(),
        "judge_context": prose(root["judgeContext"]) if root["judgeContext"] else None,
    }
    return Contents(
        read_cases(root["cases"].items(), fill),
        name=root.first("suite", "name", "slug").optional_text(),
        about=about,
        tags=words(root["tags"]),
        models=words(root["models"]),
        answers=sources,
        alone=True,
    )


def _turn(draft: Draft, turn: Value, part: str) -> Turn | None:
    assertions = _assertions(draft, turn.each("assertions"), f"{part}, assertion")
    with draft.reading(turn, part):
        if (role := turn["role"].optional_text()) not in (None, "user"):
            raise Unsupported(f'a scripted turn of the role "{role}"')
        return Turn(filled(turn if isinstance(turn.data, str) else turn.first("user", "content")), assertions)
    return None


def _assertions(draft: Draft, lists: Iterable[Value], noun: str) -> list[Assertion]:
    assertions = []
    for number, entry in enumerate((entry for listed in lists for entry in listed.items()), 1):
        with draft.reading(entry, part := f"{noun} {number}"):
            if (kind := _TYPES.get(spelled(entry))) and (operand := kind.operand_of(entry)):
                assertions.append(kind.build(operand, entry, read_options(entry)))
            else:
                assertions.append(read_assertion(entry, draft.where(part), _TYPES))
    return assertions


STRUERE = Dialect('"cases:" with "turns:" (Struere)', ("turns", "judgeModel"), _recognises, _read)
