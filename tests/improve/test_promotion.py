from datetime import UTC, datetime, timedelta

import pytest

from skilleval import SkillEvalError, run_suite
from skilleval.harnesses import FunctionHarness
from skilleval.improve import promote
from skilleval.store import Run
from tests.pytest_plugin.project import Libraries, Project, a_test

pytest_plugins = ["pytester"]

CHECK = '"assertions": [{"type": "contains", "value": "good"}]'
YAML_CHECK = "assertions: [{type: contains, value: good}]"
# In each, «old|new» is all that may change.
FILES = {
    "evals.json": f"""{{"evals": [
  {{"id": "a", "prompt": "é \\"policy\\": usually", "policy": "usually", {CHECK}}},
  {{
    "id": "b",
«|    "policy": "always",
»    "prompt": "b", {CHECK}
  }}
]}}""",
    "evals.jsonc": f"""// "id": "b", {{
{{"evals": [ /* café */
  {{"id": "a", "prompt": "http://a", {CHECK}}},
  {{"id": "b", "prompt": "b", /* "policy": "usually" */ "policy": "«usually|always»", {CHECK},}}, // why
]}}""",
    "one-line.json": f'{{"evals": [{{"id": "a", "prompt": "b", {CHECK}}}, '
    f'{{«|"policy": "always", »"id": "b", "prompt": "b", {CHECK}}}]}}',
    "evals.yaml": f"""# café
evals:
  - id: b  # the one
«|    policy: always
»    # what it is asked
    prompt: b
    {YAML_CHECK}
  - id: a
    prompt: b
    {YAML_CHECK}
""",
    "alias.yaml": f"""evals:
- {{id: a, prompt: a, policy: &p usually, {YAML_CHECK}}}
- prompt: |
    policy: usually
  policy: «*p|always»  # for now
  id: b
  {YAML_CHECK}
""",
    "block.yml": f"""evals:
  - «|policy: always
    »prompt: |
      Two
      lines
    id: b
    {YAML_CHECK}
""",
    "rows.eval.jsonl": f'{{"id": "a", "input": "a", {CHECK}}}\n'
    f'{{«|"policy": "always", »"id": "b", "input": "b", {CHECK}}}\n',
    "EVAL.yaml": """policy: usually
tests:
  - id: b
    input: b
    execution: {policy: '«usually|always»'}
    assertions: [{type: contains, value: good}]
""",
}


def agent(answer="good"):
    return FunctionHarness(lambda request, workspace: answer, model="acme/one")


def sides(template):
    parts = template.replace("»", "«").split("«")
    return ["".join(part.split("|")[side] if n % 2 else part for n, part in enumerate(parts)) for side in (0, 1)]


def nights(results, number=10):
    start = datetime(2026, 1, 1, tzinfo=UTC)
    return [
        Run(id=str(n), state="finished", label="nightly", started=start + timedelta(days=n), load=lambda: results)
        for n in range(number)
    ]


def earned(path, number=10):
    return nights(run_suite(path, agent(), tiers="evals", baseline=False, progress=False), number)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "evals.yaml").write_text(sides(FILES["evals.yaml"])[0], encoding="utf-8")
    return tmp_path / "evals.yaml"


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_only_the_policy_of_that_case_changes(tmp_path, name, encoding, newline):
    before, after = (text.replace("\n", newline).encode(encoding) for text in sides(FILES[name]))
    (file := tmp_path / name).write_bytes(before)
    file.chmod(0o640)
    promotion = promote(file, "b", earned(file), harness=agent())
    assert promotion, promotion.reason
    assert (file.read_bytes(), file.stat().st_mode & 0o777, list(tmp_path.iterdir())) == (after, 0o640, [file])


def test_a_plugins_case_gets_the_policy_in_its_front_matter(tmp_path):
    before, after = sides("---\nruns: 1\n«|policy: always\n»max_turns: 2\n---\npolicy: say it is good\n")
    files = {
        ".claude-plugin/plugin.json": '{"name": "acme"}',
        "skills/help/SKILL.md": "---\nname: help\ndescription: Helps.\n---\nHelp.",
        "evals/b/prompt.md": before,
        "evals/b/graders/good.md": "---\ntype: regex\npattern: good\n---\n",
    }
    for place, text in files.items():
        (tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / place).write_text(text)
    promotion = promote(tmp_path, "b", earned(tmp_path), harness=agent())
    assert (tmp_path / "evals/b/prompt.md").read_text() == after, promotion.reason


def test_a_refusal_gives_the_reason_and_changes_nothing(file):
    before, history = file.read_bytes(), earned(file)
    assert "9 nightly runs, and needs 10" in promote(file, "b", history[1:], harness=agent()).reason
    assert "did not pass its last run" in promote(file, "b", history, harness=agent("bad")).reason
    assert "not a known provider" in promote(file, "b", history).reason
    with pytest.raises(SkillEvalError, match='no eval "c"'):
        promote(file, "c", history)
    assert file.read_bytes() == before
    file.write_bytes(before.replace(b"prompt: b", b"prompt: c"))
    assert "it has changed" in promote(file, "b", history, harness=agent()).reason


def test_ctrl_c_in_the_last_run_puts_the_file_back(file):
    class Interrupted:
        model = "acme/one"
        run = None

        def preflight(self):
            assert b"always" in file.read_bytes()
            raise KeyboardInterrupt

    before = file.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        promote(file, "b", earned(file), harness=Interrupted())
    assert file.read_bytes() == before


def test_a_case_that_others_inherit_from_is_not_promoted_with_them(file):
    file.write_text(before := f"evals:\n- &b\n  id: b\n  prompt: b\n  {YAML_CHECK}\n- <<: *b\n  id: a\n")
    assert "can't be changed alone" in promote(file, "b", earned(file), harness=agent()).reason
    assert file.read_text() == before


def test_a_test_file_keeps_its_encoding_and_its_other_tests(pytester, monkeypatch):
    project = Project(pytester, monkeypatch, Libraries(pytester.path))
    before, after = sides(
        "# coding: latin-1\nimport pytest\n\npytestmark = pytest.mark.skilleval('usually')  # café\n\n"
        + a_test("bare", '@pytest.mark.skilleval«|("always")»')
        + a_test("logged", '@pytest.mark.skilleval(«|"always", »log=False)')
        + a_test("other")
        + "class TestIt:\n    @pytest.mark.parametrize('n', [1, 2])\n"
        + '«|    @pytest.mark.skilleval("always")\n»'
        + "    def test_it(self, rig, n):\n        rig.run('é')\n"
    )
    project.file.write_bytes(before.replace("\n", "\r\n").encode("latin-1"))
    project.night()
    history = nights(project.history[0].results)
    assert "Promote them together" in promote(project.file, "TestIt::test_it[1]", history).reason
    for id in ("test_bare", "test_logged", "TestIt::test_it"):
        promotion = promote(project.file, id, history)
        assert promotion, promotion.reason
    assert project.file.read_bytes() == after.replace("\n", "\r\n").encode("latin-1")


def test_a_last_run_that_is_skipped_promotes_nothing(pytester, monkeypatch):
    project = Project(pytester, monkeypatch, Libraries(pytester.path))
    project.write(a_test())
    project.night()
    project.write(a_test(marker="@pytest.mark.skip\n@pytest.mark.skilleval"))
    assert not promote(project.file, "test_tidy", nights(project.history[0].results))
    assert "always" not in project.file.read_text()
