from skilleval.improve import promote, stability
from skilleval.reports import nightly_summary
from tests.pytest_plugin.project import a_test

pytest_plugins = ["pytester"]
MODELS = "--skilleval-model=acme/one", "--skilleval-model=acme/two"


def test_a_fortnight_earns_promotion_for_the_steady_test_alone(project, monkeypatch):
    tests = [a_test(name) for name in ("steady", "flaky", "edited")]
    tests.append(a_test("unearned", '@pytest.mark.skilleval("always")'))
    for night in range(1, 15):
        if night == 11:
            tests[2] = tests[2].replace("==", "in")
        project.write(*tests)
        plans = {2: {"steady": "fff"}, 12: {"steady_one": "eee"}, 14: {"flaky_two": "pfp", "unearned": "ffp"}}
        project.night(*MODELS, f"--skilleval-attempts={3 if night in plans else 1}", **plans.get(night, {}))
        if night == 9:
            project.night(*MODELS, "-k", "steady", label="local")
            assert not any(test.ready_to_promote for test in stability(project.history).tests)

    summary = nightly_summary(project.history)
    assert "| test_evals.py::test_steady | 100% | 100% | 100% | 100% | error | 100% | 100% |" in summary
    assert "test_flaky dropped from 100% to 66%" in summary
    assert "**Total pass rate: 79%**, 19 of 24" in summary

    found = stability(project.history, project.file)
    assert [(test.id, test.ready_to_check_in, test.ready_to_promote) for test in found.tests] == [
        ("test_steady", True, True),
        ("test_flaky", True, False),
        ("test_edited", True, False),
        ("test_unearned", False, False),
    ]
    assert "on acme/two 1 of its last 7" in found.tests[1].promotion_obstacles[0]
    assert "has had 4 of the 7" in found.tests[2].promotion_obstacles[0]
    assert [(finding.path, finding.line) for finding in found.unsupported] == [(project.file, 15)]

    before = project.file.read_text()
    with monkeypatch.context() as patch:
        patch.setenv("PLAN_steady_two", "f")
        refused = promote(project.file, "test_steady", project.history)
    assert (refused.promoted, project.file.read_text()) == (False, before)
    assert "Reply: bad" in refused.reason
    assert promote(project.file, "test_steady", project.history)
    assert project.file.read_text() == before.replace("usually", "always", 1)
    assert len(project.history) == 15

    project.night(*MODELS, "-k", "steady")
    assert str(stability(project.history).tests[0]) == "test_evals.py::test_steady (always): earned"
    monkeypatch.delenv("RUN_EVALS")
    project.run().assert_outcomes(passed=2, skipped=2)
