"""Gemini CLI is started many times here, and most of each run goes to starting it."""

import shlex

import pytest


@pytest.fixture(scope="session")
def gemini(gemini, tmp_path_factory):
    """The real program, with Node.js set for a short life. The tests of the scripted model start it as installed."""
    wrapper = tmp_path_factory.mktemp("programs") / "gemini"
    options = "--min-semi-space-size=64 --single-threaded --no-opt"
    wrapper.write_text(f'#!/bin/sh\nexec node {options} {shlex.quote(str(gemini.resolve()))} "$@"\n')
    wrapper.chmod(0o755)
    return wrapper
