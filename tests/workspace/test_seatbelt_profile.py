"""The text of the macOS profile, which can be checked without a Mac. test_macos.py checks what it does."""

import re
from pathlib import Path

from skilleval.workspace.sandbox.base import Access
from skilleval.workspace.sandbox.seatbelt import options

HIDDEN, READ, WRITE = Access.HIDDEN, Access.READ, Access.WRITE


def paths_for(operation, rules, cwd="/", prefixes=()):
    """The profile's rules for `operation` that take a path, in order, each like "deny subpath /a"."""
    _, profile, *words = options({Path(path): rules[path] for path in rules}, Path(cwd), list(map(Path, prefixes)))
    assert set(words[::2]) == {"-D"}
    assert all(line.count("(") == line.count(")") for line in profile.splitlines())
    paths = dict(word.split("=", 1) for word in words[1::2])
    found = re.findall(r'^\((\w+) (.*?)\((\w+) \(param "(\w+)"\)', profile, re.MULTILINE)
    return [f"{action} {kind} {paths[name]}" for action, named, kind, name in found if operation in named.split()]


def test_inner_rules_come_last_and_those_that_change_nothing_are_left_out():
    rules = {"/t/w/work": WRITE, "/t/w/skills": READ, "/t/x": HIDDEN, "/t": HIDDEN, "/c": READ}
    for operation in ("file-read-data", "file-read-xattr", "file-clone", "process-exec", "network-outbound"):
        assert paths_for(operation, rules) == [
            "deny subpath /t",
            "allow subpath /t/w/skills",
            "allow subpath /t/w/work",
        ]
    for operation in ("file-write*", "file-link"):
        assert paths_for(operation, rules) == ["deny subpath /t", "deny subpath /t/w/skills", "allow subpath /t/w/work"]


def test_writing_is_denied_before_anything_is_opened():
    lines = options({}, Path("/"), [])[1].splitlines()
    assert lines[:3] == ["(version 1)", "(allow default)", "(deny file-write* file-link)"]


def test_no_path_becomes_part_of_the_profile():
    odd, plain = Path('/a")) (allow default) ;\n日本'), Path("/plain")
    _, profile, *words = options({odd: HIDDEN}, odd / "work", [odd / "x."])
    assert profile == options({plain: HIDDEN}, plain / "work", [plain / "x."])[1]
    assert words == ["-D", f"P0={odd}", "-D", f"P1={odd}/x."]


def test_other_workspaces_temp_folders_stay_hidden_in_an_allowed_folder():
    for operation in ("file-read-data", "file-write*"):
        assert paths_for(operation, {"/T/s.own": WRITE, "/T": WRITE}, prefixes=["/T/s."]) == [
            "allow subpath /T",
            "deny prefix /T/s.",
            "allow subpath /T/s.own",
        ]


def test_hidden_folders_above_the_working_directory_can_be_listed_and_no_more():
    found = paths_for("file-read-data", {"/t": HIDDEN, "/t/w/work": WRITE, "/answers": HIDDEN}, cwd="/t/w/work/sub")
    assert found[3:] == ["allow literal /t/w", "allow literal /t"]


def test_no_writable_folder_above_an_answer_can_be_renamed():
    found = paths_for("file-write-unlink", {"/p/cache": WRITE, "/p/cache/a/evals": HIDDEN})
    assert found == ["deny literal /p/cache", "deny literal /p/cache/a"]
