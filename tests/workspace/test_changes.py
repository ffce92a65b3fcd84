import pickle
import tracemalloc

from skilleval import Case, Outcome, Reply, Trial, Workspace
from skilleval.assertions import Command


def trial_after(work, case=None, skills=()):
    case = case or Case("a", "Go.", files={"old.txt": "old", "kept.txt": "kept"})
    with Workspace.for_case(case, skills=skills, sandbox=False) as workspace:
        work(workspace)
        return Trial.from_outcome(Outcome(case, [Reply("Done.")], workspace), [], model="acme/small")


def test_a_trial_keeps_what_the_agent_changed_and_nothing_of_the_harness(make_skill):
    def work(workspace):
        workspace.init_git()
        workspace.link_skills(".claude/skills")
        (workspace.path / "new.txt").write_text("new" * 999)
        (workspace.path / "old.txt").unlink()
        (workspace.path / "link").symlink_to("kept.txt")

    changes = pickle.loads(pickle.dumps(trial_after(work, skills=make_skill()))).changes
    assert [(file.path, file.change, file.target, file.read()) for file in changes.files] == [
        ("link", "made", "kept.txt", None),
        ("new.txt", "made", None, b"new" * 999),
        ("old.txt", "deleted", None, None),
    ]
    assert changes.obstacle is None


def test_the_content_of_changed_files_is_not_held_in_memory(temp):
    trial_after(lambda workspace: workspace.path)
    tracemalloc.start()
    trials = [trial_after(lambda w, n=n: (w.path / "big").write_bytes(bytes([n]) * 10**6)) for n in range(20)]
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2 * 10**6
    assert trials[7].changes.files[0].read() == b"\7" * 10**6
    assert list(temp.iterdir()) == []


def test_files_that_a_check_may_have_touched_first_are_known_as_such():
    case = Case("a", "Go.", [Command("touch litter")])
    trial = trial_after(lambda workspace: case.assertions[0].check(Outcome(case, [], workspace)), case)
    assert "only after checks" in trial.changes.obstacle


def test_a_trial_without_files_makes_no_folder(temp):
    with Workspace.for_case(case := Case("a", "Go.")) as workspace:
        trial = Trial.from_outcome(Outcome(case, [Reply("Done.")], workspace), [], model="m")
        assert (list(temp.iterdir()), trial.changes.files) == ([], ())
