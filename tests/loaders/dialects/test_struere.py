import pytest

from skilleval import Reply, ToolCall, load_suite, load_suites

SUITE = """
suite: Front desk
slug: front-desk
agent: receptionist
description: Bookings at a small hotel
tags: [nightly]
judgeModel: claude-sonnet-4-6
judgePrompt: Be strict about dates.
judgeContext: There are nine rooms.
cases:
  - name: Welcome
    description: Says who it is
    tags: [quick]
    channel: whatsapp
    contextParams: {phone: +4712345678, nights: 2, member: true}
    turns:
      - user: Good evening
        assertions:
          - {type: llm_judge, criteria: Greets the guest, weight: 3}
          - {type: contains, value: ROOM}
  - name: Booking
    turns:
      - user: I am Kim. Is a room free?
        assertions:
          - {type: tool_called, value: entity.query}
          - {type: tool_not_called, value: entity.update}
      - role: user
        content: Book it.
        assertions:
          - {type: matches, value: 'ROOM #\\d+'}
          - {type: regex, value: kim}
    finalAssertions:
      - {type: tool_called, tool: entity.update}
      - {type: llm_judge, criteria: Remembers the name, weight: 5}
"""
ROOMS = """
name: Rooms
slug: rooms
entities:
  - {ref: room-7, type: room, data: {beds: 2, code: "007"}}
  - {ref: kim, type: guest, data: {name: Kim}, status: invited}
relations:
  - {from: kim, to: room-7, type: likes, metadata: {since: 2024-01-01}}
"""


@pytest.fixture
def project(write):
    def load(suite=SUITE, **fixtures):
        files = {f"fixtures/{name}.fixture.yaml": text for name, text in fixtures.items()}
        return load_suite(write(files={"evals/desk.eval.yml": suite, **files}, git=True) / "evals/desk.eval.yml")

    return load


def test_a_suite_keeps_its_settings(project):
    suite = project()
    assert (suite.name, suite.slug, suite.agent) == ("Front desk", "front-desk", "receptionist")
    assert (suite.description, suite.tags, suite.findings) == ("Bookings at a small hotel", ("nightly",), ())
    assert (suite.judge_model, suite.judge_instructions) == ("claude-sonnet-4-6", "Be strict about dates.")
    assert suite.judge_context == "There are nine rooms."
    assert suite.cases[0].context == {
        "channel": "whatsapp",
        "params": {"phone": "+4712345678", "nights": 2, "member": True},
    }
    assert [case.id for case in suite.select(tags="quick").cases] == ["Welcome"]
    assert len(suite.select(tags="nightly").cases) == 2


def test_the_default_judge_is_haiku(project):
    assert project(SUITE.replace("judgeModel: claude-sonnet-4-6", "")).judge_model == "claude-haiku-4-5-20251001"


@pytest.mark.parametrize(("mark", "status", "on_five"), [(5, "pass", 5), (3, "pass", 3.5), (2, "fail", 2.75)])
def test_three_of_five_passes_and_weights_make_the_score(project, run, mark, status, on_five):
    trial = run(project().cases[0], "A room for you?", marks={"Greets": mark})
    assert (trial.status, 1 + 4 * trial.score) == (status, pytest.approx(on_five))


def test_one_failed_assertion_fails_the_case_whatever_its_weight(project, run):
    assert run(project().cases[0], "Hello").status == "fail"


@pytest.mark.parametrize(
    ("tools", "status"), [(["entity.query", "entity.update"], "pass"), (["entity.update", "entity.query"], "fail")]
)
def test_each_turn_is_checked_on_its_own_and_final_assertions_on_all(project, run, tools, status):
    def agent(request, workspace):
        turn = len(request.history) // 2
        return Reply(["One is.", "Room #7 is yours, Kim."][turn], tool_calls=[ToolCall(tools[turn], {})])

    trial = run(project().cases[1], agent)
    assert (trial.status, len(trial.verdicts)) == (status, 6)


def test_every_fixture_of_the_project_is_in_every_case(project):
    more = "entities: [{ref: sam, type: guest, data: {}}]\nrelations: [{from: sam, to: kim, type: knows}]"
    suite = project(rooms=ROOMS, extra=more)
    entities = suite.cases[1].entities
    assert [(e.id, e.status, e.data) for e in entities.records] == [
        ("sam", "active", {}),
        ("room-7", "active", {"beds": 2, "code": "007"}),
        ("kim", "invited", {"name": "Kim"}),
    ]
    assert [(r.source, r.target, r.metadata) for r in entities.relations][1] == (
        "kim",
        "room-7",
        {"since": "2024-01-01"},
    )
    assert suite.findings == ()


@pytest.mark.parametrize(
    ("fixture", "message"),
    [
        (ROOMS.replace("to: room-7", "to: room-8"), 'Did you mean "room-7"'),
        (ROOMS.replace("ref: kim", "ref: room-7"), "is taken"),
        ("rooms: [a]", 'no list of "entities"'),
        ("entities: [", "not valid YAML"),
    ],
)
def test_no_case_runs_on_a_broken_fixture(project, fixture, message):
    suite = project(rooms=fixture)
    assert all(case.error.startswith("file_copy_error") for case in suite.cases)
    first = next(finding for finding in suite.findings if finding.severity == "error")
    assert (first.path.name, message in first.message, bool(first.line)) == ("rooms.fixture.yaml", True, True)


@pytest.mark.parametrize("broken", ["{type: contians, value: x}", "{type: matches, value: '('}", "{type: matches}"])
def test_a_bad_assertion_stops_its_case_alone(project, broken):
    suite = project(SUITE.replace("{type: contains, value: ROOM}", broken))
    assert [bool(case.error) for case in suite.cases] == [True, False]
    assert [(finding.rule, finding.line) for finding in suite.findings] == [("bad-case", 20)]


def test_each_file_is_a_suite_of_its_own_and_tests_no_unrelated_skill(write):
    files = {"evals/a.eval.yaml": SUITE, "evals/b.eval.yaml": SUITE.replace("Front desk", "Bar")}
    suites = load_suites(write(".claude/skills/linting", files=files, git=True))
    assert [(suite.name, len(suite.cases), suite.skills) for suite in suites] == [("Bar", 2, ()), ("Front desk", 2, ())]
