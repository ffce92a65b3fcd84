import contextlib

import pytest

from skilleval import Case, Outcome, Reply, Workspace


@pytest.fixture
def left():
    """The outcome of an agent that was `given` some files, `wrote` others and replied `text`."""
    with contextlib.ExitStack() as stack:

        def make(text="", *, wrote=(), given=None, calls=None, sandbox=True, skills=(), **about_case):
            case = Case("case", "Do the task.", files=given, **about_case)
            workspace = stack.enter_context(Workspace.for_case(case, skills=skills, sandbox=sandbox))
            for place, content in dict(wrote).items():
                (workspace.path / place).parent.mkdir(parents=True, exist_ok=True)
                (workspace.path / place).write_bytes(content.encode() if isinstance(content, str) else content)
            return Outcome(case, [Reply(text, tool_calls=calls)], workspace)

        yield make
