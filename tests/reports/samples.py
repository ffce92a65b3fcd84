"""Results of every shape that a report has to take."""

from attrs import evolve

from skilleval import Case, Finding, Reply, Results, Suite, ToolCall, Trial, TriggerResult, Usage, Verdict
from skilleval.core.results import Missing
from skilleval.core.trigger_result import TriggerRun

HOSTILE = (
    "../a|b\\| <script>x</script> @team #12 [l](http://x.test) www.x.test ![i](y) `c` *d* _e_ ~~f~~ $g$ &amp; ]]>"
    "\n# h\x00\x1b\u202e\u2028\uffff\ud800 日本語"
)
USAGE = Usage(input_tokens=1000, output_tokens=200, cost=0.05)


def trial(case, *scores, arm="skill", model="acme/small", text="it works", evidence="it did not", **changes):
    verdicts = tuple(Verdict("pass" if s >= 0.8 else "fail", score=s, text=text, evidence=evidence) for s in scores)
    reply = Reply("Done.", tool_calls=[ToolCall("Read", {"file_path": "a"}, output="A")], usage=USAGE, seconds=2.0)
    made = Trial(
        case_id=case,
        model=model,
        arm=arm,
        status="pass" if min(scores) >= 0.8 else "fail",
        score=sum(scores) / len(scores),
        verdicts=verdicts,
        replies=(reply,),
        usage=USAGE,
        activated=arm == "skill",
    )
    return evolve(made, **changes)


def crash(case, error="harness_error: it crashed", model="acme/small", **changes):
    return Trial(case_id=case, model=model, status="error", error=error, **changes)


def query(text, run, model="acme/small", **details):
    return TriggerResult(suite="", query=text, should_trigger=True, skill="k", model=model, attempts=[run], **details)


def results(*trials, name="sales", triggers=(), findings=()):
    cases = [Case(id, "Do it.") for id in dict.fromkeys(trial.case_id for trial in trials)]
    return Results.from_trials(Suite(name, cases, findings=findings), trials, triggers=triggers)


def mixed():
    """A case of each status, triggers of each, findings, and what only a store sets."""
    found = results(
        *(trial("good", 1, 1), trial("good", 0, 1, arm="baseline")),
        *(trial("bad", 1, 0), trial("bad", 0, 0, arm="baseline")),
        *(trial("shaky", 1, reused=True), *(crash("shaky") for _ in range(3))),
        Trial(case_id="idle", model="acme/small", status="skip"),
        triggers=[
            query("found", TriggerRun(activated={"k": 1})),
            query("stolen", TriggerRun(activated={"other": 1}), stale=True),
            query("slow", TriggerRun(error="timeout: too slow")),
            query("unseen", TriggerRun(), void="it was not listed"),
        ],
        findings=[Finding(None, None, "no-name", "error", "No name."), Finding(None, None, "long", "warning", "Long.")],
    )
    return evolve(found, missing=(Missing(suite="sales", model="acme/small", case="later"),))


def hostile(text=HOSTILE):
    odd = {"text": text, 3: b"\xff", "set": {2, 1}, "nan": float("nan")}
    reply = Reply(f"```\n{text}\n````", tool_calls=[ToolCall(text, odd, output=text)], notes=[text])
    return results(
        trial(text, 0, model=text, text=text, evidence=text, replies=(reply,)),
        crash(text, text, model=text, log=text),
        name=text,
        triggers=[query(text, TriggerRun(activated={text: 1}), model=text)],
        findings=[Finding(None, None, text, "error", text)],
    )


def several():
    return results(trial("a", 1), trial("a", 0, model="acme/big")) + results(trial("a", 1), name="other")
