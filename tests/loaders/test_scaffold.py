import pytest

from skilleval import SkillEvalError, check, load_suite
from skilleval.loaders import scaffold


def test_a_skill_gets_a_suite_and_a_trigger_set_that_pass_the_checks(make_skill):
    skill = make_skill()
    assert scaffold(skill) == skill / "evals/evals.json"
    assert scaffold(str(skill / "SKILL.md"), "triggers") == skill / "evals/triggers.json"
    assert check(skill, strict=True) == []
    suite = load_suite(skill)
    assert [len(case.assertions) for case in suite.cases] == [1]
    assert [trigger.should_trigger for trigger in suite.triggers] == [True, False]


def test_a_skills_starter_goes_where_its_evals_are_kept(make_skill, tmp_path):
    skill = make_skill()
    (tmp_path / "evals/greeter").mkdir(parents=True)
    assert scaffold(skill, name="hard") == tmp_path / "evals/greeter/hard.json"
    assert len(load_suite(skill).cases) == 1
    assert check(skill) == []


def test_an_agents_project_gets_fixtures_and_a_suite_that_uses_them(tmp_path):
    fixture = scaffold(tmp_path, "fixture")
    assert fixture == tmp_path / "fixtures/starter.fixture.yaml"
    assert check(fixture) == check(tmp_path) == []
    scaffold(tmp_path, "fixture", name="010")
    assert scaffold(tmp_path, name="no") == tmp_path / "evals/no.eval.yaml"
    assert check(tmp_path) == []
    suite = load_suite(tmp_path)
    assert suite.name == "no"
    assert "010-order" in repr(suite.cases[0].entities)


def test_a_fixture_is_checked_though_no_suite_uses_it_yet(tmp_path):
    fixture = scaffold(tmp_path, "fixture")
    fixture.write_text(fixture.read_text().replace("to: starter-order", "to: nobody"))
    assert check(fixture) == check(tmp_path)
    assert [(found.rule, found.line) for found in check(fixture)] == [("bad-fixture", 17)]


@pytest.mark.parametrize("kind", ["suite", "triggers", "fixture"])
def test_nothing_is_overwritten_or_written_through_a_link(make_skill, tmp_path, kind):
    skill = make_skill()
    file = scaffold(skill, kind)
    file.write_text("mine")
    with pytest.raises(SkillEvalError, match="exists"):
        scaffold(skill, kind)
    assert file.read_text() == "mine"
    file.unlink()
    file.symlink_to(tmp_path / "elsewhere")
    with pytest.raises(SkillEvalError, match="exists"):
        scaffold(skill, kind)
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize(
    ("relative", "options", "hint"),
    [
        (".", {"kind": "trigger"}, 'Did you mean "triggers"'),
        (".", {"kind": "triggers"}, "has no SKILL.md"),
        (".", {"name": "../up"}, "letters, digits and hyphens"),
        ("none", {}, "is not a folder"),
    ],
)
def test_a_wrong_argument_names_the_fix_and_writes_nothing(tmp_path, relative, options, hint):
    with pytest.raises(SkillEvalError, match=hint):
        scaffold(tmp_path / relative, **options)
    assert not any(tmp_path.iterdir())
