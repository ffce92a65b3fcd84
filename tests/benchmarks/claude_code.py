"""The real Claude Code on a scripted model: in a sweep, and started bare."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from skilleval import Case, Suite, load_skill, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import ClaudeCode
from skilleval.testing import Call, Say, ScriptedModel
from skilleval.workspace.git import init_repository
from tests.benchmarks.measuring import ROOT, Figure, all_passed, in_turns, require, timed

TRIALS, CONCURRENCY = 16, 4
MODEL, KEY, PROMPT = "claude-sonnet-4-6", "a-dummy-key", "Work out six times seven in the shell."
SKILL = ROOT / "examples/skills/release-notes"
QUIET = dict.fromkeys(("CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC", "DISABLE_AUTOUPDATER", "DISABLE_TELEMETRY"), "1")
CERTIFICATES = ("NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE")  # A trial gets them too, and reading them takes time.


def script(request):
    """The answer is right only if the agent has really run the command, and was offered the skill."""
    if not request.calls:
        return Call("Bash", {"command": "expr 6 '*' 7"})
    return Say(request.calls[0].output if SKILL.name in request.skills else "The skill is missing.")


def bare_trial(program, url, in_repository=False):
    with tempfile.TemporaryDirectory() as home:
        work = Path(home, "work")
        shutil.copytree(SKILL, work / ".claude/skills" / SKILL.name, ignore=shutil.ignore_patterns("evals"))
        if in_repository:
            init_repository(work)
        env = {**QUIET, **{name: os.environ[name] for name in CERTIFICATES if name in os.environ}}
        env |= {"PATH": os.environ["PATH"], "HOME": home, "TMPDIR": home}
        env |= {"ANTHROPIC_API_KEY": KEY, "ANTHROPIC_BASE_URL": url}
        argv = [program, "-p", f"--model={MODEL}", "--allowedTools=Bash"]
        return subprocess.run(argv, input=PROMPT, cwd=work, env=env, capture_output=True, text=True, timeout=120).stdout


def claude(scratch):
    """16 trials of the real Claude Code on a scripted model, beside bare `claude -p`"""
    package = importlib.util.find_spec("claude_agent_sdk")
    require(package, "claude-agent-sdk is installed")
    program = Path(package.origin).with_name("_bundled") / "claude"
    suite = Suite("sums", [Case(n, PROMPT, [Contains("42")]) for n in range(TRIALS)], skills=[load_skill(SKILL)])
    with ScriptedModel(script, strict=True) as model, ThreadPoolExecutor(CONCURRENCY) as pool:
        harness = ClaudeCode(MODEL, executable=program, base_url=model.url, api_key=KEY)

        def ours():
            return run_suite(suite, harness, tiers="evals", baseline=False, concurrency=CONCURRENCY, progress=False)

        def bare(in_repository):
            return lambda: list(pool.map(lambda _: bare_trial(program, model.url, in_repository), range(TRIALS)))

        def verify(printed):
            require([text.strip() for text in printed] == ["42"] * TRIALS, f"bare claude answers 42: {printed}")

        bare_trial(program, model.url)  # Neither side pays for reading the program from disk.
        sides = timed(ours, all_passed(TRIALS, 1)), timed(bare(False), verify), timed(bare(True), verify)
        own, theirs, with_git = in_turns(*sides, repeats=9)
    yield Figure(f"{TRIALS} trials of Claude Code, scripted model", own, "bare claude -p", theirs, target=1.15)
    yield Figure("", own, "the same, in git", with_git)
