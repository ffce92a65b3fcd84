import pytest

from skilleval import Case, Skill, SkillEvalError, Suite, Trigger

SUITE = Suite("s", [Case(1, "Go.", tags="fast"), Case("totals", "Go.", tags=["slow", "csv"])], tags="nightly")


@pytest.mark.parametrize(
    ("wanted", "ids"),
    [
        ({"ids": 1}, ["1"]),
        ({"ids": "totals"}, ["totals"]),
        ({"ids": ["totals", 1]}, ["1", "totals"]),
        ({"tags": "csv"}, ["totals"]),
        ({"tags": ["nightly"]}, ["1", "totals"]),
        ({"ids": [1, "totals"], "tags": "fast"}, ["1"]),
    ],
)
def test_select_by_ids_and_tags(wanted, ids):
    assert [case.id for case in SUITE.select(**wanted).cases] == ids


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SUITE.select(ids=[1, "total"]), 'Did you mean "totals"'),
        (lambda: SUITE.select(tags="quick"), "Tags in use: csv, fast, nightly, slow"),
        (lambda: SUITE.select(ids=[]), "No case"),
        (lambda: Suite("s", [Case(1, "Go."), Case("1", "Go.")]), "repeats the case id 1"),
        (lambda: Suite("s", Case(1, "Go.")), "list of Case records"),
        (lambda: Suite("s", [{"id": 1}]), "list of Case records"),
        (lambda: Suite("s", triggers=["Go."]), "list of Trigger records"),
        (lambda: Suite("s", skills=["skills/csv"]), "load_skill"),
        (lambda: Suite("s", trials=0), "1 or more"),
        (lambda: Trigger("Go.", "false"), "True or False"),
        (lambda: Case("a"), "needs a prompt or turns"),
        (lambda: Case("a", "Go.", policy="often"), '"always" or "usually"'),
        (lambda: Case("a", "Go.", ["is polite"]), "not an assertion"),
        (lambda: Case("a", "Go.", files={"../a": ""}), "stays inside"),
    ],
)
def test_a_mistake_gets_a_clear_error(mistake, message):
    with pytest.raises(SkillEvalError, match=message):
        mistake()


def test_each_case_hides_the_answers_of_its_suite(tmp_path):
    suite = Suite("s", [Case("a", "Go.")], skills=[Skill("x", "X.", tmp_path / "x")], sources=[tmp_path / "e.json"])
    assert suite.select(ids="a").cases[0].hide == (tmp_path / "e.json", tmp_path / "x")


@pytest.mark.parametrize(
    ("models", "allowed"), [((), True), ("acme", True), ("acme/small", True), ("small", True), ("acme/large", False)]
)
def test_models_restrict_who_runs_it(models, allowed):
    assert Suite("s", models=models).allows("acme/small@label") is allowed
