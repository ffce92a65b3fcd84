import datetime
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from skilleval import Case, SkillEvalError, Suite, Workspace, run_suite, run_trial
from skilleval.harnesses import FunctionHarness, tools_for

ALICE = {"ref": "alice", "type": "teacher", "data": {"name": "Alice", "since": datetime.date(2024, 1, 1)}}
BOB = {"ref": "bob", "type": "student", "data": {"name": "Bob", "grade": 5, "home": {"city": "Łódź"}}}
EVE = {"ref": "eve", "type": "student", "data": {"name": "Eve", "grade": 6}, "status": "away"}
SCHOOL = {"entities": [ALICE, BOB, EVE], "relations": [{"from": "alice", "to": "bob", "type": "teaches"}]}
CASE = Case("school", "Go.", entities=SCHOOL)


def caller(workspace):
    tools = {tool.name: tool for tool in tools_for(CASE.request(), workspace)}

    def call(verb, **arguments):
        text, failed = tools[f"entity.{verb}"].call(arguments)
        return text if failed else json.loads(text)

    return call


@pytest.fixture
def workspace():
    return Workspace.for_case(CASE)


@pytest.fixture
def call(workspace):
    return caller(workspace)


@pytest.mark.parametrize(
    ("arguments", "ids"),
    [
        ({}, ["alice", "bob", "eve"]),
        ({"type": "student"}, ["bob", "eve"]),
        ({"type": "parent"}, []),
        ({"status": "away"}, ["eve"]),
        ({"filters": {"grade": 5}}, ["bob"]),
        ({"filters": {"data.grade": 6}}, ["eve"]),
        ({"filters": {"home.city": "Łódź", "id": "bob"}}, ["bob"]),
        ({"filters": {"since": "2024-01-01"}}, ["alice"]),
        ({"search": "łÓD"}, ["bob"]),
        ({"limit": 1, "offset": 1}, ["bob"]),
    ],
)
def test_a_query_finds_what_matches(call, arguments, ids):
    assert [entity["id"] for entity in call("query", **arguments)["entities"]] == ids


def test_a_cut_list_says_how_many_there_are(call):
    assert call("query", limit=1)["total"] == 3


def test_relations_show_at_both_ends_and_go_with_a_deleted_entity(call, workspace):
    teaches = [{"from": "alice", "to": "bob", "type": "teaches", "metadata": {}}]
    assert call("get", id="alice")["relations"] == call("get", id="bob")["relations"] == teaches
    call("delete", id="bob")
    assert call("get", id="alice")["relations"] == []
    assert "bob" not in workspace.entities
    assert [entity.id for entity in workspace.entities.deleted] == ["bob"]


def test_an_update_keeps_the_other_fields(call, workspace):
    call("update", id="eve", data={"grade": 7})
    assert (workspace.entities["eve"].data, workspace.entities["eve"].status) == ({"name": "Eve", "grade": 7}, "away")
    assert workspace.entities.query("student", grade=7) == [workspace.entities["eve"]]


def test_new_ids_are_counted_and_never_used_twice(call):
    assert call("create", type="note", data={})["id"] == "note-1"
    call("delete", id="note-1")
    assert call("create", type="note", data={})["id"] == "note-2"


def test_the_tools_name_the_types_of_the_fixture_whatever_the_agent_does(call, workspace):
    def description():
        return tools_for(CASE.request(), workspace)[0].description

    assert description().endswith("Known types: student, teacher.")
    call("create", type="note", data={})
    call("delete", id="alice")
    assert description().endswith("Known types: student, teacher.")


def test_calls_at_once_lose_nothing(call, workspace):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: call("create", type="note", data={"n": n}), range(100)))
    assert len({entity.id for entity in workspace.entities.query("note")}) == 100


@pytest.mark.parametrize(("verb", "more"), [("get", {}), ("delete", {}), ("update", {"status": "x"})])
def test_an_unknown_id_is_a_failed_call_and_changes_nothing(call, workspace, verb, more):
    assert call(verb, id="zed", **more) == 'There is no entity with the id "zed".'
    assert workspace.entities == CASE.entities


def test_every_trial_starts_from_the_fixture_and_assertions_see_its_end():
    def promote(request, workspace):
        call = caller(workspace)
        call("update", id="bob", data={"grade": call("get", id="bob")["data"]["grade"] + 1})
        return "Done."

    case = Case("a", "Go.", [lambda outcome: outcome.entities["bob"].data["grade"] == 6], entities=SCHOOL)
    results = run_suite(Suite("s", [case]), FunctionHarness(promote), trials=6)
    trials = results.cases[0].trials
    assert [trial.status for trial in trials] == ["pass"] * 6, "".join(trial.log for trial in trials)
    assert BOB["data"]["grade"] == 5


def test_reading_an_entity_that_the_agent_never_made_is_a_failure_and_no_error():
    case = Case("a", "Go.", [lambda outcome: outcome.entities["note-1"].status == "active"], entities=SCHOOL)
    [verdict] = run_trial(case, FunctionHarness(lambda request, workspace: "No.")).verdicts
    assert (verdict.status, verdict.evidence) == ("fail", 'there is no entity "note-1"; there is alice, bob, eve')


def test_an_empty_fixture_has_the_tools_and_no_fixture_has_none():
    for entities, count in (({"entities": []}, 5), (None, 0)):
        case = Case("a", "Go.", entities=entities)
        assert len(tools_for(case.request(), Workspace.for_case(case))) == count


@pytest.mark.parametrize(
    ("entities", "message"),
    [
        (BOB, "has the shape"),
        ({"entities": BOB}, "must be a list"),
        ({"entities": ["bob"]}, "Entity 1 must be a mapping"),
        ({"entities": [BOB, {"ref": "x"}]}, 'Entity 2 needs text as its "type"'),
        ({"entities": [BOB, BOB]}, 'repeats the ref "bob"'),
        ({"entities": [{**BOB, "data": [1]}]}, "needs a mapping"),
        ({"entities": [{**BOB, "data": {"x": {1}}}]}, "JSON can't hold"),
        ({"entities": [{**BOB, "staus": "x"}]}, 'Did you mean "status"'),
        ({"entities": [BOB], "relations": [{"from": "bob", "to": "bobb", "type": "is"}]}, 'Did you mean "bob"'),
    ],
)
def test_a_bad_fixture_is_refused_with_its_location(entities, message):
    with pytest.raises(SkillEvalError, match=message):
        Case("a", "Go.", entities=entities)
