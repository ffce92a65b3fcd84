import json
import re

import pytest
import yaml

from skilleval import LoadError, load_suite, load_suites


def corpus(shared, *dialects):
    folder = shared / "real/corpus"
    listed = json.loads((folder / "manifest.json").read_text(encoding="utf-8"))
    found = [(folder / entry["path"], entry) for entry in listed if entry["dialect"] in dialects]
    assert found
    return found


def test_the_workflow_plugin_loads_whole(shared):
    suites = load_suites(shared / "real/workflow-plugin")
    assert [(suite.name, len(suite.cases), len(suite.triggers), len(suite.neighbours)) for suite in suites] == [
        ("workflow-commit", 2, 12, 2),
        ("workflow-security-report", 2, 12, 2),
        ("workflow-skill-evals", 2, 15, 2),
    ]
    assert not any(case.error or case.skip for suite in suites for case in suite.cases)


def test_every_published_suite_has_all_its_prompts_and_checks(shared):
    for path, entry in corpus(shared, "agentskills", "evolve", "triggers"):
        suite = load_suite(path)
        assert len(suite.cases) == entry["cases"], path
        assert all(case.turns for case in suite.cases), path
        if not suite.cases:
            assert len(suite.triggers) == entry["triggers"], path
        checks = sum(len(case.assertions) for case in suite.cases)
        if entry["checks"]:
            assert checks * (2 if "identical copies" in entry["notes"] else 1) == entry["checks"], path
        elif entry["checks"] is None:  # They are under other names, which the manifest doesn't count.
            assert all(case.assertions for case in suite.cases), path
        # The sample leaves out most fixtures.
        assert {finding.rule for finding in suite.findings if finding.severity == "error"} <= {"bad-fixture"}, path


def test_every_published_agentv_suite_has_all_its_prompts_and_checks(shared):
    for path, entry in corpus(shared, "agentv"):
        suite = load_suite(path)
        assert {finding.rule for finding in suite.findings if finding.severity == "error"} <= {"bad-fixture"}, path
        if not entry["cases"]:  # Its tests are in a file that the sample leaves out.
            assert [case.error[:15] for case in suite.cases] == ["file_copy_error"]
            continue
        assert len(suite.cases) == entry["cases"], path
        assert all(case.turns and not case.skip for case in suite.cases), path
        # A check whose script or prompt is left out is reported instead.
        absent = sum(", assertion " in finding.message for finding in suite.findings if finding.rule == "bad-fixture")
        assert sum(len(case.assertions) for case in suite.cases) + absent >= (entry["checks"] or entry["cases"]), path


def test_every_published_plugin_eval_has_all_its_prompts_and_graders(shared):
    folder = shared / "real/plugin-eval"
    for entry in json.loads((folder / "manifest.json").read_text(encoding="utf-8")):
        [suite] = load_suites(repository := folder / entry["repo"].replace("/", "+"))
        assert load_suite(repository / entry["path"]).cases == suite.cases
        assert (len(suite.cases), all(case.prompt and not case.skip for case in suite.cases)) == (entry["cases"], True)
        graders = [grader for case in suite.cases for grader in case.assertions if getattr(grader, "name", None)]
        assert len(graders) == entry["graders"], entry
        assert {finding.rule for finding in suite.findings} <= {"bad-fixture", "no-skill"}, entry


def test_the_examples_of_the_vendors_pages_load(shared, write):
    page = (shared / "sources/struere.txt").read_text(encoding="utf-8")
    blocks = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    fixture = next(block for block in blocks if "entities:" in block)
    suites = [block for block in blocks if "cases:" in block]
    files = {f"evals/{number}.eval.yaml": block for number, block in enumerate(suites)}
    loaded = load_suites(write(files={**files, "fixtures/a.fixture.yaml": fixture}, git=True))
    assert sorted(len(suite.cases) for suite in loaded) == [1, 2, 3]
    assert not any(suite.findings for suite in loaded)
    assert all(len(case.entities.records) == 2 for suite in loaded for case in suite.cases)


def test_published_look_alikes_are_read_whole_or_give_no_cases(shared):
    for path, entry in corpus(shared, "other"):
        if not re.search(r"scenarios|expects\[", entry["notes"]):
            with pytest.raises(LoadError, match="is not a suite"):
                load_suite(path)
            continue
        written, suite = yaml.safe_load(path.read_text(encoding="utf-8")), load_suite(path)
        for case, source in zip(suite.cases, written.get("scenarios") or written["expects"], strict=True):
            checks = [check for key in ("assertions", "rubric", "checks") for check in source.get(key, ())]
            assert case.prompt.startswith((source.get("prompt") or source["query"]).strip()), path
            assert case.skip or len(case.assertions) >= len(checks), path
        assert {finding.rule for finding in suite.findings if finding.severity == "error"} <= {"bad-fixture"}, path


def test_published_suites_are_found_from_their_repository(shared):
    wanted = {
        path
        for path, _ in corpus(shared, "agentskills", "evolve", "triggers", "agentv")
        if "testdata" not in path.parts
    }
    repositories = [folder for folder in (shared / "real/corpus").iterdir() if folder.is_dir()]
    found = {source for folder in repositories for suite in load_suites(folder) for source in suite.sources}
    assert {path.resolve() for path in wanted} - found == set()
