import json
import re
import shutil

import pytest
from attrs import evolve

from skilleval import Case, Finding, Judge, Reply, Results, Suite, Trial, Turn, Verdict, load_skill, run_suite
from skilleval.assertions import (
    Command,
    Composite,
    Contains,
    Criterion,
    FileAbsent,
    FileExists,
    Not,
    NotRegex,
    Regex,
    SkillOpened,
    ToolNotCalled,
)
from skilleval.harnesses import ApiAgent, FunctionHarness
from skilleval.improve import audit, estimate_cost
from skilleval.store import ResultStore


def rules(*assertions, prompt="Add up the sales.", **options):
    return [finding.rule for finding in audit(Suite("s", [Case("c", prompt, assertions, **options)]))]


def only(findings, rule):
    [found] = [finding for finding in findings if finding.rule == rule]
    return found


def test_the_published_refusal_case_passes_for_an_agent_that_does_nothing(shared):
    findings = audit(shared / "real" / "workflow-plugin")
    idle = only(findings, "passes-doing-nothing")
    assert 'Case "refuse-closed-finding"' in idle.message
    assert (idle.severity, idle.path.name) == ("error", "evals.json")
    assert sorted(finding.rule for finding in findings) == ["passes-doing-nothing", *["too-few-trials"] * 3]


def test_the_example_suite_is_sound_with_three_trials():
    assert audit("examples/skills/release-notes", trials=3) == []


@pytest.mark.parametrize(
    "assertions",
    [[FileAbsent("x")], [NotRegex("sorry"), ToolNotCalled("Bash")], [FileExists("given.txt")], [lambda _: True]],
)
def test_a_case_that_needs_no_work_is_found(assertions):
    assert rules(*assertions, files={"given.txt": "x"}) == ["passes-doing-nothing"]


@pytest.mark.parametrize(
    "real",
    [
        FileExists("out.txt"),
        Criterion("It gives the total"),
        Composite([FileAbsent("y"), Criterion("It gives the total")]),
        Not(Criterion("The total is missing")),
        Command("go test", requires="no-such-program"),
    ],
)
def test_guards_beside_a_real_check_raise_no_alarm(real):
    assert rules(FileAbsent("x"), NotRegex("sorry"), real) == []


def test_guards_that_reach_the_threshold_alone_are_found():
    assert rules(FileAbsent("x", weight=4), FileExists("out.txt"), threshold=0.8) == ["passes-doing-nothing"]


def test_a_check_that_the_prompt_itself_passes_is_found():
    whole = Case("whole", turns=[Turn("Is it Paris?", [Contains("Paris")]), "Thanks."])
    part = Case("part", "Is it Paris?", [Contains("Paris"), Regex(r"\S"), FileExists("a")])
    first, second = audit(Suite("s", [whole, part]))
    assert (first.rule, first.severity, second.severity) == ("passes-echoing-prompt", "error", "warning")
    assert "Paris" in second.message
    assert r"\S" not in second.message


def test_a_check_that_breaks_on_an_empty_answer_is_found():
    assert rules(lambda outcome: json.loads(outcome.text)["total"] == 3) == ["check-breaks"]


def test_cases_that_cannot_be_audited_say_so(tmp_path):
    assert rules(Contains("7"), files={"a": tmp_path / "gone"}) == ["not-audited"]
    assert rules() == ["nothing-checked"]
    assert rules(FileAbsent("x"), skip="later") == []


def test_commands_run_confined(tmp_path):
    assert rules(Command(f"touch {tmp_path}/escaped; true")) == ["passes-doing-nothing"]
    assert not (tmp_path / "escaped").exists()


def test_a_fixture_that_copies_the_skill_is_found_under_any_name(make_skill):
    folder = make_skill(files={"ref.md": "The rate is 19 per cent.\n", "evals/files/in.csv": "month,sales\n1,20\n"})
    windows = (folder / "SKILL.md").read_bytes().replace(b"\n", b"\r\n")
    fixtures = {
        "copy": {"notes.txt": windows},
        "part": {"a": folder / "ref.md"},
        "own": {"a": folder / "evals/files/in.csv"},
    }
    cases = [Case(id, "Go.", [Contains("7")], files=files) for id, files in fixtures.items()]
    copy, part = audit(Suite("s", cases, skills=[load_skill(folder)], trials=3))
    assert (copy.rule, copy.severity, part.severity) == ("skill-in-fixture", "error", "warning")
    assert "notes.txt is the skill's SKILL.md" in copy.message


def test_the_number_of_trials_that_it_asks_for_is_the_least_that_can_show_a_lift(make_skill):
    suite = Suite("s", [Case("c", "Go.", [Contains("7")])], skills=[load_skill(make_skill())])
    needed = int(re.search(r"at least (\d+) times", only(audit(suite), "too-few-trials").message)[1])
    perfect = FunctionHarness(lambda _, workspace: "7" if workspace.skills else "no")
    verdicts = [run_suite(suite, perfect, trials=n).lift().verdict for n in (needed - 1, needed)]
    assert verdicts == ["inconclusive", "helps"]
    assert audit(suite, trials=needed) == []


@pytest.fixture
def lax_judge(serve):
    def script(request):
        criteria = re.findall(r"^(\d+)\. (.+)", request.prompt.rpartition("# Criteria")[2], re.MULTILINE)
        spoke = "Herons" in request.prompt
        scores = {n: "total" not in text and (spoke or "fluent" not in text) for n, text in criteria}
        return json.dumps({"verdicts": [{"criterion": int(n), "score": int(s)} for n, s in scores.items()]})

    model = serve(script)
    return model, Judge(ApiAgent("claude-sonnet-4-6", base_url=model.url, api_key="dummy"))


def test_criteria_that_the_judge_passes_on_useless_answers_are_found(lax_judge):
    model, judge = lax_judge
    criteria = [Criterion(text) for text in ("It is polite", "It is fluent", "It does not swear", "It gives the total")]
    suite = Suite("s", [Case("c", "Add up.", [Composite(criteria)])])
    estimate = estimate_cost(audit, suite, judge=judge)
    assert (estimate.runs, model.requests) == (2, [])
    assert estimate.cost > 0
    findings = audit(suite, judge=judge)
    assert re.findall(r'"It (.*?)"', only(findings, "criterion-passes-empty").message) == ["is polite"]
    assert re.findall(r'"It (.*?)"', only(findings, "criterion-passes-off-topic").message) == ["is polite", "is fluent"]
    assert len(model.requests) == 2
    assert findings.usage.output_tokens == 40


def test_max_cost_stops_the_judge_and_the_rest_is_marked(lax_judge):
    model, judge = lax_judge
    suite = Suite("s", [Case(id, "Add up.", [Criterion("It gives the total")]) for id in "ab"])
    findings = audit(suite, judge=judge, max_cost=1e-6)
    assert len(model.requests) == 1
    assert [(finding.rule, "max_cost" in finding.message) for finding in findings] == [("not-audited", True)] * 2


def test_without_a_judge_nothing_is_spent_and_the_report_says_what_was_left_out():
    suite = Suite("s", [Case("c", "Add up.", [Criterion("It gives the total")])])
    assert estimate_cost(audit, suite).cost == 0
    assert "criteria of 1 case were not tried" in str(audit(suite))


@pytest.fixture
def audited(make_skill):
    """Audit made-up results. Each arm is a list of trials, and each trial one letter for each assertion."""

    def run(assertions, own, baseline, *, opened=True, verified=None, **options):
        suite = Suite("s", [Case("c", "Go.", assertions)], skills=[load_skill(make_skill())])

        def trial(arm, letters):
            verdicts = tuple(
                Verdict("pass" if letter == "p" else "fail", text=a.name, verified=verified, in_lift=a.name != "shut")
                for a, letter in zip(assertions, letters, strict=True)
            )
            status, score = "fail" if "f" in letters else "pass", letters.count("p") / len(letters)
            common = {"case_id": "c", "model": "m", "skills": ("greeter",), "activated": opened}
            return Trial(arm=arm, status=status, score=score, verdicts=verdicts, **common)

        trials = [*(trial("skill", each) for each in own), *(trial("baseline", each) for each in baseline)]
        return audit(suite, Results.from_trials(suite, trials), trials=10, **options)

    return run


A, B, GUARD = Contains("7", name="seven"), Contains("8", name="eight"), FileAbsent("x", name="guard")


def test_checks_that_do_not_tell_the_arms_apart_are_found_but_guards_are_not(audited):
    assert audited([A, GUARD, Criterion("It never swears", name="It never swears")], ["ppp"], ["fpp"]) == []
    assert audited([A, NotRegex("typo", "notes.md", name="no typo")], ["pp"], ["fp"]) == []
    [free] = audited([A, B, GUARD], ["ppp"] * 2, ["fpp"] * 2)
    assert (free.rule, re.findall("seven|eight|guard", free.message)) == ("passes-in-both-arms", ["eight"])
    assert "can't show that the skill helps" in only(audited([A, GUARD], ["pp"], ["pp"]), "passes-in-both-arms").message
    assert "eight" in only(audited([A, B], ["pf"], ["ff"]), "fails-in-both-arms").message
    assert audited([A], ["p"], []) == []


def test_a_flaky_case_gets_a_chance_that_owns_up_to_its_sample(audited):
    # Laplace: 3/5 * 4/6. Clopper and Pearson for 2 of 3: 0.0943 to 0.9916, and for 20 of 30: 0.4719 to 0.8271.
    few, many = (only(audited([A], [*"ppf"] * n, "f", tries=2), "flaky").message for n in (1, 10))
    assert re.findall(r"(?:under )?\d+%", few) == ["40%", "under 1%", "98%", "95%"]
    assert re.findall(r"\d+%", many) == ["44%", "22%", "68%", "95%"]


def test_harm_is_an_error_only_beyond_chance(audited):
    assert only(audited([A], "f", "p"), "skill-makes-worse").severity == "warning"
    assert only(audited([A], "fffff", "ppppp"), "skill-makes-worse").severity == "error"


def test_a_skill_that_is_never_opened_is_found_unless_that_is_unknown_or_wanted(audited):
    assert "0 of 2 trials" in only(audited([A], "pp", "ff", opened=False), "skill-never-opened").message
    assert audited([A], "pp", "ff", opened=None) == []
    assert audited([A, Not(SkillOpened(), name="shut")], ["pp"], ["fp"], opened=False) == []


def test_a_pass_on_a_quote_that_is_nowhere_is_found(audited):
    assert [finding.rule for finding in audited([A], "p", "f", verified=False)] == ["evidence-not-found"]


def test_a_store_serves_as_results_until_they_are_stale(make_skill, tmp_path):
    folder = make_skill()
    suite = Suite("s", [Case("c", "Go.", [Contains("7")])], skills=[load_skill(folder)], trials=5)
    (store := ResultStore(tmp_path / "store")).save(run_suite(suite, FunctionHarness(lambda *_: Reply("7"))))
    assert [f.rule for f in audit(suite, store)] == [f.rule for f in audit(suite, store.history()[-1])]
    assert [finding.rule for finding in audit(suite, store)] == ["passes-in-both-arms"]
    shutil.copy(folder / "SKILL.md", folder / "more.md")
    assert "has changed" in only(audit(suite, store), "not-audited").message
    with pytest.raises(ValueError, match="no case of other"):
        audit(evolve(suite, name="other"), store.load())


def test_the_findings_are_a_list_that_prints_names_as_text():
    findings = audit(Suite("s", [Case("<script>\x1b[2J", "Go.", [FileAbsent("x")])]))
    assert isinstance(findings, list)
    assert isinstance(findings[0], Finding)
    assert "<script>\\x1b[2J" in str(findings)
    assert "&lt;script&gt;" in findings._repr_html_()
    assert "<script>" not in findings._repr_html_()
