"""A gate for CI: run what has no current result, write the reports, and exit with 0, 1 or 2.

python examples/ci_gate.py examples/skills --model anthropic/claude-sonnet-4-6 --harness api --min-lift 0

It calls a real model, which needs a key and costs money. github-workflow.yml runs it on each pull request.
"""

import argparse
import os
import sys
import traceback
from pathlib import Path

from skilleval import ResultStore, SkillEvalError, gate, load_suites, plan_suite, run_suite
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, GeminiCli
from skilleval.reports import to_junit, to_markdown, write_evaluation

COULD_NOT_TELL = 2
# A model's name alone would mean Claude Code on a laptop that has it, and the API in CI. Their results differ.
HARNESSES = {"api": ApiAgent, "claude-code": ClaudeCode, "codex": Codex, "gemini-cli": GeminiCli}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("root", type=Path, help="a folder of skills, or one skill")
    parser.add_argument("--model", action="append", required=True, help='"provider/model-id"; may be repeated')
    parser.add_argument("--harness", choices=HARNESSES, default="api", help="what runs the model (default: api)")
    parser.add_argument("--trials", type=int, default=3, help="runs of each case in each arm (default: 3)")
    parser.add_argument("--min-lift", type=float, help="0 asks that each skill measurably helps")
    parser.add_argument("--max-cost", type=float, help="US dollars after which no run starts")
    parser.add_argument("--store", type=Path, default="eval-results", help="the committed results")
    parser.add_argument("--previous", type=Path, help="a store to compare with (default: --store, before this run)")
    parser.add_argument("--reports", type=Path, default="eval-reports", help="where the reports go")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    suites, store = load_suites(arguments.root), ResultStore(arguments.store)
    harnesses = [HARNESSES[arguments.harness](model) for model in arguments.model]
    previous = ResultStore(arguments.previous or arguments.store).load()

    skills = [suite for suite in suites if suite.skills and suite.cases]
    if skills and arguments.min_lift is not None:
        plan = plan_suite(skills, harnesses, trials=arguments.trials, min_lift=arguments.min_lift)
        if plan.warnings:
            print("Nothing was run, since the gate could not pass.", *plan.warnings, sep="\n", file=sys.stderr)
            return COULD_NOT_TELL

    results = run_suite(
        suites, harnesses, trials=arguments.trials, store=store, only="new", max_cost=arguments.max_cost
    )
    decision = gate(results, min_lift=arguments.min_lift, previous=previous)
    print(results, decision, sep="\n\n")

    write_evaluation(results, arguments.reports, previous=previous)
    (arguments.reports / "junit.xml").write_text(to_junit(results), encoding="utf-8")
    if summary := os.environ.get("GITHUB_STEP_SUMMARY"):
        with open(summary, "a", encoding="utf-8") as file:
            file.write(to_markdown(results, previous=previous, limit=1_000_000))
    return decision.exit_code


if __name__ == "__main__":
    try:
        sys.exit(main())
    except SkillEvalError as error:
        print(error, file=sys.stderr)
    except Exception:  # Python's own exit code, 1, would say that the skill is below the bar.
        traceback.print_exc()
    sys.exit(COULD_NOT_TELL)
