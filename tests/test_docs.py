"""The code in the README, the docs and the examples runs."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture
def model(serve, tmp_path, monkeypatch):
    model = serve(runpy.run_path(str(ROOT / "examples" / "stand_in.py"))["script"])
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.setenv("ANTHROPIC_API_KEY", "dummy-key-123")
    monkeypatch.setenv("ANTHROPIC_BASE_URL", model.url)
    monkeypatch.setenv("OLLAMA_HOST", model.url)
    return model


def run_page(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text())))
    ran = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if BLOCK.search(page.read_text())], ids=lambda p: p.name)
def test_the_code_on_a_page_runs(page, model, tmp_path):
    run_page(page, tmp_path)


def test_the_code_in_the_readme_runs_and_pays_nothing_the_second_time(model, tmp_path):
    run_page(ROOT / "README.md", tmp_path)
    paid = len(model.requests)
    run_page(ROOT / "README.md", tmp_path)
    assert len(model.requests) == paid > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def quickstart(*arguments):
    command = [sys.executable, ROOT / "examples" / "quickstart.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_quickstart_needs_no_key_and_says_that_its_model_is_scripted():
    ran = quickstart()
    assert ran.returncode == 0, ran.stderr
    assert "SCRIPTED" in ran.stdout
    assert re.search(r"Lift.*helps.*opened in 9 of 9 trials", ran.stdout, re.DOTALL)


def test_the_quickstart_takes_the_users_skill(make_skill):
    evals = '{"evals": [{"id": "hello", "prompt": "Greet me", "assertions": ["It greets in French"]}]}'
    ran = quickstart(make_skill(files={"evals/evals.json": evals}), "--trials", "1")
    assert ran.returncode == 0, ran.stderr
    assert "hello" in ran.stdout
    assert "knows only the example skill" in ran.stdout


def test_the_quickstart_names_the_fix_when_a_real_model_has_no_key():
    ran = quickstart("--model", "anthropic/claude-sonnet-4-6")
    assert ran.returncode == 2
    assert "ANTHROPIC_API_KEY" in ran.stderr
    assert "Traceback" not in ran.stderr
