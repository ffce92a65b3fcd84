"""A user's program, for the type checker only. Each `type: ignore` marks a mistake that it must find."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from skilleval import (
    Case,
    Event,
    Judge,
    Outcome,
    Reply,
    Request,
    Results,
    ResultStore,
    Suite,
    Trial,
    Trigger,
    Turn,
    Usage,
    Verdict,
    Workspace,
    check,
    gate,
    grade,
    load_skill,
    load_suite,
    plan_suite,
    run_suite,
    run_suite_async,
    run_trial,
    run_trigger,
)
from skilleval.assertions import Composite, Contains, Criterion, FileExists, Regex, ToolCalled
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, CommandHarness, FunctionHarness, Tool
from skilleval.improve import audit, propose_fix
from skilleval.reports import to_html, to_markdown, write_evaluation
from skilleval.testing import Call, ScriptedModel


class OwnAgent:
    model = "own/agent"

    def run(self, request: Request, workspace: Workspace) -> Reply:
        return Reply(workspace.run(["cat"], input=request.prompt).stdout, usage=Usage(cost=0.01))


class Short:
    def check(self, outcome: Outcome) -> Verdict:
        return Verdict("pass" if len(outcome.text) < 100 else "fail", evidence=outcome.text)


def saved(outcome: Outcome) -> None:
    assert (outcome.workspace.path / "out.csv").exists()


def look_up(order: int) -> str:
    return f"Order {order} has shipped."


def report(event: Event) -> None:
    print(event.kind, event.model)


cases = [
    Case("a", "Sum it", [FileExists("out.csv"), Short(), saved, lambda o: "3" in o.text], files={"a": Path("a.csv")}),
    Case("b", turns=[Turn("Hi", [Contains("Hi", weight=2)])], assertions=[Composite([Regex("x"), Criterion("Kind")])]),
    Case("c", "Find 7", [ToolCalled("look_up")], tags=["tools"], allowed_tools=["Read"], policy="always"),
]
suite = Suite("sums", cases, triggers=[Trigger("sum this", True)], skills=[load_skill("skills/sums")])
agents = [ClaudeCode("claude-sonnet-4-6", tools=[look_up, Tool(look_up, name="order.get")]), Codex("gpt-5.5")]
store = ResultStore("eval-results", label="nightly")

print(plan_suite(suite, agents, store=store, only="new").cost)
results = run_suite(suite, agents, trials=3, store=store, max_cost=5, executor=ThreadPoolExecutor(), on_event=report)
results += run_suite("skills/sums", "anthropic/claude-sonnet-4-6", tiers=["evals"], judge=None)
results += run_suite([Path("skills/sums")], {"support": CommandHarness(["./agent"], model="own/cli")})
if lift := results.select(model=agents[0].model).lift():
    print(lift.value + lift.low, lift.verdict)
print(to_markdown(results, previous=store.load()), to_html(results, history=store.history()), results.to_rows())
write_evaluation(results, "reports")
print([finding.rule for finding in (*check("."), *audit(suite, results))], propose_fix(suite, agents, results).diff)
print(gate(results, min_pass_rate=0.8).exit_code + 1)

with ScriptedModel([Call("Bash", {"command": "ls"}), "Done."]) as model:
    agent = ApiAgent("openai/gpt-5.5", base_url=model.url, api_key="none")
    print(run_trigger(Trigger("sum this", True), agent, skills=["skills/sums"]).hits)

trials = [run_trial(cases[0], FunctionHarness(lambda request, workspace: request.prompt), arm="baseline")]
with Workspace.for_case(cases[0], skills=load_suite("skills/sums").skills) as workspace:
    outcome = Outcome(cases[0], [OwnAgent().run(cases[0].request(), workspace)], workspace)
    trials.append(Trial.from_outcome(outcome, grade(cases[0].assertions, outcome, judge=Judge()), model="own/agent"))
store.save(Results.from_trials(suite, trials))


async def in_a_server() -> bool:
    await run_suite_async(suite, OwnAgent(), trails=3)  # type: ignore[call-arg]
    return (await run_suite_async(suite, OwnAgent(), trials=3)).passed


run_suite(suite, agents, trials="3")  # type: ignore[arg-type]
Case("d", "Hi", policy="sometimes")  # type: ignore[arg-type]
print(results.lift().value)  # type: ignore[union-attr]
