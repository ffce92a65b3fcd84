"""The judge through the real SDK and the real Claude Code binary, with a scripted model behind them."""

import json

import pytest

from skilleval import Case, Judge, Trial, grade, run_trial
from skilleval.assertions import Criterion
from skilleval.harnesses import ApiAgent, ClaudeCode, FunctionHarness
from skilleval.testing import Call, Fail, Say
from tests.judge.answers import answer

MODEL, KEY = "anthropic/claude-sonnet-4-6", "dummy-key-123"
POLITE = [Criterion("It is polite")]
INPUT_TOKENS = 150  # What the scripted model reports for each answer.


@pytest.fixture(params=["api", "claude-code"])
def judge_on(request):
    def make(model, **options):
        if request.param == "api":
            return Judge(ApiAgent(MODEL, base_url=model.url, api_key=KEY, **options))
        executable = request.getfixturevalue("claude")
        return Judge(ClaudeCode(MODEL, base_url=model.url, api_key=KEY, executable=executable, **options))

    return make


def test_the_judge_reads_files_but_changes_and_loads_nothing(make_outcome, serve, judge_on, make_skill, home):
    def script(request):
        steps = [
            Call("Grep", {"pattern": "Bonjour", "output_mode": "content"}),
            Call("Glob", {"pattern": "**/*.txt"}),
            Call("Write", {"file_path": "sub/in.txt", "content": "changed"}),
            Call("Bash", {"command": "echo changed > sub/in.txt"}),
            Call("Read", {"file_path": "sub/in.txt"}),
            answer(1, evidence="Bonjour, madame"),
        ]
        return steps[len(request.calls)]

    hook = {"hooks": [{"type": "command", "command": "echo LOADED-HOOK"}]}
    settings = {"model": "LOADED-MODEL", "permissions": {"deny": ["Read"]}, "hooks": {"UserPromptSubmit": [hook]}}
    files = {
        "sub/in.txt": "Bonjour, madame",
        **dict.fromkeys(["CLAUDE.md", "sub/CLAUDE.md", "AGENTS.md", ".claude/rules/a.md"], "LOADED-MEMORY"),
        ".claude/skills/planted/SKILL.md": "---\nname: planted\ndescription: LOADED-SKILL\n---\n",
        ".claude/settings.json": json.dumps(settings),
    }
    outcome = make_outcome("Done.", files=files, skills=[make_skill()])
    outcome.workspace.link_skills(".claude/skills")
    model = serve(script)

    [verdict] = grade(POLITE, outcome, judge=judge_on(model))

    assert (verdict.status, verdict.verified) == ("pass", True), verdict.reason
    assert verdict.usage.input_tokens == 6 * INPUT_TOKENS
    takes_one = model.requests[0].headers["anthropic-version"] == "2023-06-01"
    assert {sent.body.get("temperature") for sent in model.requests} == {0 if takes_one else None}
    grep, glob, write, bash, read = model.requests[-1].calls
    assert "Bonjour, madame" in grep.output
    assert "sub/in.txt" in glob.output
    assert (write.failed, bash.failed) == (True, True)
    assert "Bonjour, madame" in read.output
    for request in model.requests:
        assert sorted(request.tools) == ["Glob", "Grep", "Read"]
        assert not request.skills
        assert "LOADED" not in json.dumps(request.body)
        assert "greeter" not in json.dumps(request.body)
    assert not list(home.iterdir())


def test_a_path_that_the_agent_mentions_is_not_expanded_into_the_prompt(make_outcome, serve, judge_on):
    model = serve(answer(1))
    [verdict] = grade(POLITE, make_outcome("See @in.txt for more.", files={"in.txt": "LOADED"}), judge=judge_on(model))
    assert verdict.status == "pass"
    assert "LOADED" not in model.requests[0].text


def test_both_arms_send_the_judge_the_same_prompt(serve, judge_on, make_skill):
    opening = [Call("Skill", {"skill": "greeter"})]
    work = [Call("Write", {"file_path": "hello.txt", "content": "Bonjour"}), "Done."]
    worker = serve(lambda request: [*(opening if request.skills else []), *work][len(request.calls)])
    agent, model = ApiAgent(MODEL, base_url=worker.url, api_key=KEY), serve(answer(1, evidence="Bonjour"))
    case = Case("case", "Greet me.", POLITE)

    with_skill = run_trial(case, agent, skills=[make_skill()], judge=judge_on(model))
    baseline = run_trial(case, agent, arm="baseline", judge=judge_on(model))

    assert (with_skill.activated, with_skill.status, baseline.status) == (True, "pass", "pass")
    first, second = model.requests
    assert first.prompt == second.prompt
    assert "hello.txt\nBonjour" in first.prompt
    assert "greeter" not in first.text


def test_without_a_key_a_signed_in_claude_code_judges(make_outcome, serve, claude, home, monkeypatch):
    login = {"accessToken": "made-up-access-token", "expiresAt": 4_000_000_000_000, "scopes": ["user:inference"]}
    (home / ".claude").mkdir()
    (home / ".claude/.credentials.json").write_text(json.dumps({"claudeAiOauth": login}))
    model = serve(answer(1))
    monkeypatch.setenv("ANTHROPIC_BASE_URL", model.url)
    monkeypatch.setenv("PATH", str(claude.parent), prepend=":")
    [verdict] = grade(POLITE, make_outcome("Good day."))
    assert verdict.status == "pass", verdict.reason
    assert model.requests[0].model == "claude-sonnet-4-6"
    assert model.requests[0].headers["authorization"] == "Bearer made-up-access-token"


def test_a_valid_answer_after_a_malformed_one_is_used_and_the_agent_ran_once(serve, judge_on):
    runs = []

    def agent(request, workspace):
        runs.append(request.prompt)
        return "Good day."

    model = serve(["It is polite, I think.", f"```json\n{answer(1, evidence='Good day')}\n```"])
    trial = run_trial(Case("case", "Greet me.", POLITE), FunctionHarness(agent), judge=judge_on(model))
    assert (trial.status, trial.verdicts[0].verified, runs) == ("pass", True, ["Greet me."])
    assert (trial.judge_usage.input_tokens, trial.usage.input_tokens) == (2 * INPUT_TOKENS, None)
    assert "holds no JSON" in model.requests[1].prompt


def test_a_service_that_is_down_is_an_error_and_the_reply_is_kept(make_outcome, serve, judge_on):
    outcome, model = make_outcome("Good day."), serve(Fail(503, "Down for repairs", retry_after=0))
    trial = Trial.from_outcome(outcome, grade(POLITE, outcome, judge=judge_on(model, retries=0)), model="test/agent")
    assert (trial.status, trial.score, trial.replies[0].text) == ("error", None, "Good day.")
    assert trial.error.startswith("judge_error: ")
    assert "Down for repairs" in trial.error


@pytest.fixture
def keyed(serve, monkeypatch):
    """A scripted model that the caller's environment points to."""

    def start(script):
        model = serve(script)
        monkeypatch.setenv("ANTHROPIC_API_KEY", KEY)
        monkeypatch.setenv("ANTHROPIC_BASE_URL", model.url)
        return model

    return start


@pytest.mark.parametrize(
    ("judge", "name"),
    [
        ("auto", "claude-sonnet-4-6"),
        ("anthropic/claude-haiku-4-5-20251001", "claude-haiku-4-5-20251001"),
        ("anthropic/claude-opus-4-7", "claude-opus-4-7"),
        ("anthropic/claude-sonnet-5", "claude-sonnet-5"),
    ],
)
def test_a_judge_on_an_anthropic_key_grades_at_the_first_request(make_outcome, keyed, judge, name):
    model = keyed(answer(1))
    assert grade(POLITE, make_outcome("Good day."), judge=judge)[0].status == "pass"
    assert [(request.model, request.body.get("temperature")) for request in model.requests] == [(name, None)]
    assert model.requests[0].body["output_config"]["format"]["schema"]["required"] == ["verdicts"]


def test_a_rate_limit_is_waited_out(make_outcome, keyed):
    model = keyed([Fail(429, retry_after=0), answer(0)])
    [verdict] = grade(POLITE, make_outcome("Go away."))
    assert (verdict.status, verdict.usage.input_tokens, len(model.requests)) == ("fail", INPUT_TOKENS, 2)


def test_a_refused_key_is_asked_once_and_not_shown(make_outcome, keyed):
    model = keyed(Fail(401, f"{KEY} is not valid"))
    [verdict] = grade(POLITE, make_outcome("Good day."))
    assert verdict.reason.startswith("judge_error: auth_error")
    assert KEY not in repr(verdict)
    assert len(model.requests) == 1


def test_an_answer_that_is_always_cut_off_is_an_error_that_says_so(make_outcome, keyed):
    keyed(Say(answer(1)[:30], "max_tokens"))
    [verdict] = grade(POLITE, make_outcome("Good day."))
    assert (verdict.status, verdict.evidence) == ("error", answer(1)[:30])
    assert "stopped early (max_tokens)" in verdict.reason
