"""A program written against a release keeps working. `promised.txt` only ever grows."""

import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

from tests.surface.api_page import page
from tests.surface.survey import members, promises, public_names

HERE = Path(__file__).parent
PROMISED = set((HERE / "promised.txt").read_text("utf-8").splitlines())
HINT = "run `python -m tests.surface`"


def test_no_name_or_argument_has_gone_moved_or_become_required():
    now = set(promises())
    once_required = {line.replace("=)", ")") for line in now}
    assert sorted(PROMISED - now - once_required) == []


def test_what_is_new_is_promised_on_purpose():
    assert sorted(set(promises()) - PROMISED) == [], f"If these are meant for ever, {HINT}."


def test_every_public_name_and_method_has_a_docstring():
    things = {name: found for _, name, found in public_names()}
    for name, kind in list(things.items()):
        for member, value in members(kind).items() if inspect.isclass(kind) else ():
            if inspect.isroutine(value) or isinstance(value, property):
                things[f"{name}.{member}"] = value
    own = {name: found.__doc__ if inspect.isclass(found) else inspect.getdoc(found) for name, found in things.items()}
    assert [name for name, docstring in own.items() if not docstring] == []


def test_the_api_page_is_current():
    assert (HERE.parent.parent / "docs" / "api.md").read_text("utf-8") == page(), f"To write it anew, {HINT}."


def test_a_users_script_type_checks_and_its_mistakes_are_found(tmp_path, require_program):
    if importlib.util.find_spec("mypy") is None:
        require_program("mypy is missing: pip install -e '.[lint]'")
    script = (HERE / "users_script.py").read_text("utf-8")
    (tmp_path / "script.py").write_text(script, "utf-8")
    command = [sys.executable, "-m", "mypy", "--strict", "--warn-unused-ignores", "script.py"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout
    assert re.search(r"no issues found in 1 source file", ran.stdout)
