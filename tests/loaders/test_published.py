import json

import pytest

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


def test_published_look_alikes_give_no_cases(shared):
    for path, _ in corpus(shared, "other"):
        with pytest.raises(LoadError, match="is not a suite"):
            load_suite(path)


def test_published_suites_are_found_from_their_repository(shared):
    wanted = {path for path, _ in corpus(shared, "agentskills", "evolve", "triggers") if "testdata" not in path.parts}
    repositories = [folder for folder in (shared / "real/corpus").iterdir() if folder.is_dir()]
    found = {source for folder in repositories for suite in load_suites(folder) for source in suite.sources}
    assert {path.resolve() for path in wanted} - found == set()
