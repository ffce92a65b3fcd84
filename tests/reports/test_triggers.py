import pytest

from skilleval import Reply, Results, TriggerResult, Usage
from skilleval.core.conversation import Agent
from skilleval.core.results import Missing
from skilleval.core.trigger_result import TriggerRun
from tests.reports.test_summary import HOSTILE, Page


@pytest.fixture(params=["terminal", "notebook"])
def show(request):
    return lambda run: " ".join(str(run).split() if request.param == "terminal" else Page(run._repr_html_()).words)


def run(*opened, **details):
    return TriggerRun(activated=dict.fromkeys(opened, 1), usage=Usage(cost=1), **details)


def query(text, should_trigger, *attempts, suite="s", **details):
    return TriggerResult(
        suite=suite, query=text, should_trigger=should_trigger, skill="greeter", model="m", attempts=attempts, **details
    )


def test_the_score_counts_graded_queries_and_each_miss_names_who_took_it(show):
    results = Results(
        triggers=(
            query("found", True, run("greeter")),
            query("stolen", True, run("waver")),
            query("slow", True, run(reply=Reply("", stop_reason="max_turns"))),
            query("eager", False, run("greeter")),
            query("quiet", False, run()),
            query("broken", False, run(error="timeout: too slow")),
            query("unseen", True, run(), void="the budget cut it"),
        )
    )
    printed = show(results)
    assert "greeter 2/5 (5 of 7 graded) 0.40 0.50 (1/2) 0.33 (1/3) 7" in printed
    assert '"stolen": opened in 0 of 1 run 1 run: taken by waver' in printed
    assert '"slow": opened in 0 of 1 run 1 run: no skill was opened within the cap on turns' in printed
    assert 'Should not have triggered, and did "eager"' in printed
    assert 'Void measurements (in no score) greeter: the budget cut it "unseen"' in printed
    assert 'timeout: too slow "broken"' in printed
    assert "Hits 2 at turn 1" in printed
    assert printed.endswith(
        "FAIL 2 of 7 triggers passed, 3 failed, 1 in error, 1 skipped; 1 of 7 trigger runs in error"
    )


def test_denied_unknown_and_explicit_calls_are_said_to_be_so(show):
    triggers = (
        query("a", True, run(denied={"greeter": "Not allowed"})),
        query("b", False, run(unknown={"greet": "No such skill"})),
        query("/greeter", True, run("greeter", explicit="greeter")),
    )
    printed = show(Results(triggers=triggers))
    assert 'skill_denied: Not allowed "a"' in printed
    assert 'asked for the unknown skill "greet": No such skill' in printed
    assert 'description was not tested) "/greeter"' in printed
    assert printed.endswith("ERROR 2 of 3 triggers passed, 1 in error; 1 of 3 trigger runs in error")


def test_a_shared_run_is_paid_for_once(show):
    shared = run("greeter")
    results = Results(triggers=tuple(query("q", True, shared, suite=suite) for suite in "ab"))
    assert "$1.00 over 1 trigger run PASS" in show(results)


def test_queries_names_and_causes_stay_text():
    attempts = run(HOSTILE, unknown={HOSTILE: HOSTILE}, reply=Reply("", notes=[HOSTILE], agent=Agent(HOSTILE)))
    results = Results(triggers=(query(HOSTILE, True, attempts), query("q", True, void=HOSTILE)))
    assert "script" not in Page(results._repr_html_()).tags
    assert not {"\x1b", "\r", "\u202e"} & set(str(results))


def test_what_a_store_marks_as_stale_or_missing_is_shown_until_it_has_been_run(show):
    stored = Results(
        triggers=(query("old", True, run("greeter"), stale=True),),
        missing=(Missing(suite="s", model="m", query="new"),),
    )
    assert 'Stale (changed since these were run) "old"' in show(stored)
    assert 'Not in the store s on m: "new"' in show(stored.select(suite="s", model="m"))
    assert (stored + Results(triggers=(query("new", True, run()),))).missing == ()
