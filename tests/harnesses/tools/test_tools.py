import asyncio
import datetime
import functools
import json
import re
import socket
import sys
import threading
import time
from typing import Literal
from urllib.parse import urlsplit

import httpx2
import pytest
from attrs import frozen
from hypothesis import given
from hypothesis import strategies as st

from skilleval import Case, HarnessError, Request, SkillEvalError, Workspace, run_trial
from skilleval.harnesses import FunctionHarness, Tool, tools_for
from skilleval.harnesses.tools.mcp_server import serve


def book(day: datetime.date, room: Literal["a", "b"] = "a", json: int = 1):
    """Book a room."""
    return {"weekday": day.strftime("%A"), "room": room, "day": day, "json": json}


def offered(tool, cancel=None, **request):
    [one] = tools_for(Request("Go.", tools=[tool], **request), Workspace(cancel=cancel))
    return one


def test_the_name_description_and_schema_come_from_the_function():
    tool = offered(book)
    assert (tool.name, tool.description, tool.schema["required"]) == ("book", "Book a room.", ["day"])
    assert tool.schema["properties"]["room"]["enum"] == ["a", "b"]


def test_arguments_arrive_as_their_annotated_types_and_the_result_leaves_as_json():
    text, failed = offered(book).call({"day": "2026-03-02", "json": 2})
    assert (json.loads(text), failed) == ({"weekday": "Monday", "room": "a", "day": "2026-03-02", "json": 2}, False)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [({}, "day"), ({"day": "soon"}, "day"), ({"day": "2026-03-02", "size": 3}, "size"), (["x"], "JSON object")],
)
def test_wrong_arguments_are_a_failed_call_that_names_them(arguments, named):
    text, failed = offered(book).call(arguments)
    assert failed
    assert named in text


def test_a_given_schema_is_shown_and_enforced():
    schema = {"type": "object", "properties": {"n": {"type": "integer", "minimum": 1}}, "required": ["n"]}
    tool = offered(Tool(lambda **given: given["n"] * 2, name="double", schema=schema))
    assert (tool.schema, tool.call({"n": 2})) == (schema, ("4", False))
    assert tool.call({"n": 0}) == ("Wrong arguments. n: 0 is less than the minimum of 1.", True)


def test_partials_objects_and_odd_signatures_are_tools_too():
    @frozen
    class Point:
        x: int

    class Finder:
        def __call__(self, x: int, /, seen=(), **more):
            return [Point(x), more]

    assert offered(Finder()).call({"x": 1, "y": "日本"}) == ('[{"x": 1}, {"y": "日本"}]', False)
    fixed = offered(functools.partial(book, room="b"))
    assert (fixed.name, list(fixed.schema["properties"])) == ("book", ["day", "json"])
    assert json.loads(fixed.call({"day": "2026-03-02"})[0])["room"] == "b"


@pytest.mark.parametrize("error", [ValueError("no such room"), SystemExit("no such room")])
def test_an_exception_is_reported_to_the_model(error):
    def broken():
        raise error

    assert offered(broken).call({}) == (f"{type(error).__name__}: no such room", True)


def test_an_async_agent_can_call_an_async_tool():
    async def ping():
        await asyncio.sleep(0)
        return "pong"

    async def agent(request, workspace):
        return tools_for(request, workspace)[0].call({})[0]

    assert offered(ping).call({}) == ("pong", False)
    assert run_trial(Case("a", "Go.", tools=[ping], timeout=20), FunctionHarness(agent)).replies[0].text == "pong"


@pytest.fixture(params=["plain", "async"])
def hanging(request):
    release = threading.Event()

    async def sleep():
        await asyncio.sleep(3600)

    yield Tool(sleep if request.param == "async" else lambda: release.wait(3600), name="hang")
    release.set()


def test_a_hanging_tool_ends_with_the_turn_or_the_run(hanging):
    assert offered(hanging, timeout=0.1).call({}) == ("The time ran out.", True)
    cancel = threading.Event()
    threading.Timer(0.1, cancel.set).start()
    with pytest.raises(SkillEvalError, match="stopped"):
        offered(hanging, cancel).call({})


def test_alternatives_are_shown_as_one_object_and_still_enforced():
    def by(name, kind):
        return {"properties": {"kind": {"const": kind}, name: {"type": "string"}}, "required": ["kind", name]}

    schema = {"type": "object", "oneOf": [by("id", 1), {"$ref": "#/$defs/mail"}], "$defs": {"mail": by("mail", 2)}}
    tool = offered(Tool(lambda **given: "found", name="find", description="Find one.", schema=schema))
    assert (list(tool.schema["properties"]), tool.schema["required"]) == (["kind", "id", "mail"], ["kind"])
    assert tool.schema["properties"]["kind"] == {"anyOf": [{"const": 1}, {"const": 2}]}
    assert "oneOf" not in tool.schema
    assert json.dumps(schema["oneOf"]) in tool.description
    assert tool.call({"kind": 2, "mail": "a"}) == ("found", False)
    assert tool.call({"kind": 2, "id": "a"})[1]


def test_an_argument_with_an_odd_name_moves_to_the_description():
    properties = {"$top": {"type": "integer"}, "skip": {"$ref": "#/properties/$top"}}
    schema = {"type": "object", "properties": properties, "required": ["$top"], "additionalProperties": False}
    tool = offered(Tool(lambda **given: given["$top"], name="page", schema=schema))
    assert tool.schema == {"type": "object", "properties": {"skip": {}}, "required": []}
    assert '"$top"' in tool.description
    assert tool.call({"$top": 3}) == ("3", False)


def test_an_older_draft_is_shown_as_the_current_one_and_the_original_is_kept():
    pair = {"type": "array", "items": [{"minimum": 0, "exclusiveMinimum": True}], "additionalItems": False}
    schema = {"$schema": "http://json-schema.org/draft-04/schema#", "type": "object", "properties": {"pair": pair}}
    shown = offered(Tool(lambda pair: pair, name="plot", schema=schema)).schema
    current = {"type": "array", "prefixItems": [{"exclusiveMinimum": 0}], "items": False}
    assert shown == {"type": "object", "properties": {"pair": current}}
    assert pair["items"] == [{"minimum": 0, "exclusiveMinimum": True}]


def test_another_tool_of_the_same_name_is_shown_with_its_own_schema():
    workspace = Workspace()
    for function, argument in ((lambda a: a, "a"), (lambda b: b, "b")):
        [tool] = tools_for(Request("Go.", tools=[Tool(function, name="echo")]), workspace)
        assert list(tool.schema["properties"]) == [argument]


def test_no_tool_starts_once_the_time_is_up():
    calls = []
    tool = offered(Tool(lambda: calls.append(1), name="late"), timeout=0.001)
    time.sleep(0.01)
    assert (tool.call({})[1], calls) == (True, [])


@given(st.lists(st.text("aA._-é 1", min_size=1, max_size=80).filter(str.strip), unique=True, max_size=6))
def test_wire_names_are_safe_and_distinct(names):
    names = [*names, "Bash", "x.y", "x_y"]
    tools = tools_for(Request("Go.", tools=[Tool(lambda: 1, name=name) for name in names]), Workspace())
    wire = [tool.wire_name for tool in tools]
    assert [tool.name for tool in tools] == names
    assert len({"bash", *map(str.lower, wire)}) == len(names) + 1
    assert all(re.fullmatch(r"[A-Za-z]\w{0,47}", name, re.ASCII) and "__" not in name for name in wire)
    assert wire[-1] == "x_y"


def opaque(connection: socket.socket):
    """No JSON can be one."""


@pytest.mark.parametrize(
    ("make", "hint"),
    [
        (lambda: Case("a", "Go.", tools=["Read"]), "allowed_tools"),
        (lambda: Case("a", "Go.", tools=book), "a list"),
        (lambda: Case("a", "Go.", tools=[lambda: 1]), "name="),
        (lambda: Case("a", "Go.", tools=[book, book]), "Two tools"),
        (lambda: Tool(book, schema={"type": "string"}), '"type": "object"'),
        (lambda: offered(Tool(book, schema={"type": "object", "required": 3})), "required"),
        (lambda: offered(opaque), "schema="),
    ],
)
def test_an_invalid_tool_is_refused_with_a_hint(make, hint):
    with pytest.raises(SkillEvalError, match=hint):
        make()


def post(server, name, headers):
    body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": {}}}
    return httpx2.post(server.url, json=body, headers={"Accept": "application/json", **headers}, trust_env=False)


def test_the_mcp_client_lists_and_calls_the_tools():
    import mcp
    from mcp.client.streamable_http import streamable_http_client

    async def use(server):
        async with (
            httpx2.AsyncClient(headers={"Authorization": f"Bearer {server.token}"}, trust_env=False) as http,
            mcp.Client(streamable_http_client(server.url, http_client=http)) as client,
        ):
            calls = [("room_book", {"day": "2026-03-02"}), ("room_book", {}), ("other", {})]
            return await client.list_tools(), [await client.call_tool(*call) for call in calls]

    with serve([offered(Tool(book, name="room.book"))]) as server:
        listed, results = asyncio.run(use(server))
    assert [tool.name for tool in listed.tools] == ["room_book"]
    assert [result.is_error for result in results] == [False, True, True]
    assert "Monday" in results[0].content[0].text


def test_the_server_is_closed_to_callers_without_its_token_and_leaves_nothing(capfd):
    calls, before = [], set(threading.enumerate())
    with serve([offered(Tool(lambda: calls.append(1), name="note"))]) as server:
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            assert post(server, "note", headers).status_code == 401
        assert calls == []
        assert post(server, "note", {"Authorization": f"Bearer {server.token}"}).status_code == 200
    assert (calls, urlsplit(server.url).hostname) == ([1], "127.0.0.1")
    assert set(threading.enumerate()) <= before
    assert server.token not in repr(server)
    assert capfd.readouterr() == ("", "")


def test_the_server_ends_while_a_tool_hangs():
    began, release, answers = threading.Event(), threading.Event(), []
    with serve([offered(Tool(lambda: began.set() or release.wait(3600), name="hang"))]) as server:
        headers = {"Authorization": f"Bearer {server.token}"}
        caller = threading.Thread(target=lambda: answers.append(post(server, "hang", headers).text))
        caller.start()
        assert began.wait(20)
    caller.join()
    release.set()
    assert "The turn is over." in answers[0]


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "mcp", None)
    with pytest.raises(HarnessError, match="pip install"), serve([]):
        pass
