"""Expecting one of skilleval's errors by its public `kind`."""

import contextlib

import pytest

from skilleval import SkillEvalError


@contextlib.contextmanager
def raises(kind, match=None):
    """Like `pytest.raises`, for a `SkillEvalError` of exactly this kind."""
    with pytest.raises(SkillEvalError, match=match) as caught:
        yield caught
    assert caught.value.kind == kind
