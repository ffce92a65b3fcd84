import contextlib

import pytest

from skilleval import Case, Outcome, Reply, Workspace


@pytest.fixture
def make_outcome():
    """Make the outcome of an agent that started with `files`, `wrote` others and replied `text`."""
    with contextlib.ExitStack() as stack:

        def make(text="", *, wrote=(), files=None, calls=None, sandbox=True, skills=(), **about_case):
            case = Case("case", "Do the task.", files=files, **about_case)
            workspace = stack.enter_context(Workspace.for_case(case, skills=skills, sandbox=sandbox))
            for path, content in dict(wrote).items():
                (workspace.path / path).parent.mkdir(parents=True, exist_ok=True)
                (workspace.path / path).write_bytes(content.encode() if isinstance(content, str) else content)
            return Outcome(case, [Reply(text, tool_calls=calls)], workspace)

        yield make
