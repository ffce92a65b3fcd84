"""The examples run as a user runs them, against a scripted model."""

import json
import os
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import yaml
from junitparser import JUnitXml
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parent.parent / "examples"
MODEL = "anthropic/claude-sonnet-4-6"


@pytest.fixture
def model(serve, monkeypatch):
    served = serve(runpy.run_path(str(EXAMPLES / "stand_in.py"))["script"])
    monkeypatch.setenv("ANTHROPIC_API_KEY", "dummy-key-123")
    monkeypatch.setenv("ANTHROPIC_BASE_URL", served.url)
    return served


@pytest.fixture
def repository(tmp_path, monkeypatch):
    folder = tmp_path / "repository"
    shutil.copytree(EXAMPLES / "skills", folder / "skills")
    shutil.copy(EXAMPLES / "ci_gate.py", folder)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(tmp_path / "summary.md"))
    monkeypatch.setenv("RUNNER_TEMP", str(tmp_path))
    return folder


@pytest.fixture
def run(monkeypatch, capsys):
    """A script's exit code and output. It runs in this process, since a new one would import the SDK anew."""

    def start(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(str(script), run_name="__main__")
        return subprocess.CompletedProcess(sys.argv, ended.value.code, *capsys.readouterr())

    return start


def commit():
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["init"], ["add", "skills", "eval-results"], [*author, "commit", "-m", "Change"]):
        subprocess.run(["git", *command], check=True, capture_output=True)


def test_the_workflow_fails_a_pull_request_that_breaks_the_skill(model, repository, run, tmp_path):
    (repository / "skills/release-notes/evals/triggers.json").unlink()
    evals = repository / "skills/release-notes/evals/evals.json"
    written = json.loads(evals.read_text())
    evals.write_text(json.dumps({**written, "evals": written["evals"][:1]}))
    first = run("ci_gate.py", "skills", "--model", MODEL, "--trials", "1")
    assert first.returncode == 0, first.stdout + first.stderr
    commit()
    shutil.rmtree(repository / "eval-results" / ".history")
    skill = repository / "skills/release-notes/SKILL.md"
    skill.write_text(skill.read_text().replace("# Larkspur <version>", "# Any title"))
    commit()

    steps = yaml.safe_load((EXAMPLES / "github-workflow.yml").read_text())["jobs"]["gate"]["steps"]
    fetch, judge = (step["run"] for step in steps if "name" in step)
    subprocess.run(["bash", "-ec", fetch], check=True)
    second = run(*shlex.split(os.path.expandvars(judge.removeprefix("python "))))
    assert second.returncode == 1, second.stdout + second.stderr
    assert "minor-release passed before (1/1) and fails now (0/3)" in second.stdout
    assert "1 regressed" in (tmp_path / "summary.md").read_text()
    assert "**FAIL**" in (repository / "eval-reports/EVALUATION.md").read_text()
    assert JUnitXml.fromfile("eval-reports/junit.xml").failures == 1


def test_a_lift_out_of_reach_is_said_before_anything_is_spent(model, repository, run):
    ran = run("ci_gate.py", "skills", "--model", MODEL, "--min-lift", "0", "--trials", "1")
    assert (ran.returncode, len(model.requests)) == (2, 0)
    assert "trials=2" in ran.stderr


def test_the_gate_cannot_tell_without_a_key(repository, run):
    ran = run("ci_gate.py", "skills", "--model", MODEL)
    assert ran.returncode == 2
    assert "ANTHROPIC_API_KEY" in ran.stderr
    assert "Traceback" not in ran.stderr


def test_the_parts_wired_by_hand_grade_the_users_own_agent(run):
    ran = run(EXAMPLES / "own_agent.py")
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "2 of 2 cases passed" in ran.stdout


def test_the_notebook_runs_on_a_real_kernel(tmp_path):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples")
    notebook = nbformat.read(folder / "notebook.ipynb", as_version=4)
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": str(folder)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    pages = [output.data["text/html"] for output in outputs if "text/html" in output.get("data", {})]
    expected = ["3 of 3 cases passed", "helps", "minor-release", "should trigger", "exit code 0"]
    assert all(said in page for said, page in zip(expected, pages, strict=True))
