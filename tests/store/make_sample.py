"""Write a sample store of the present format: python -m tests.store.make_sample FOLDER

Add a sample with each new version, and never write one again: every later release has to open them all.
"""

import contextlib
import shutil
import sqlite3
import sys
import tempfile
from pathlib import Path

from skilleval import Results, Trial
from skilleval.store import ResultStore
from skilleval.store.recorder import Recorder
from tests.store.wiring import MODEL, run, sweep, write_suite


def main(target):
    with tempfile.TemporaryDirectory() as folder:
        suite, store = write_suite(folder), ResultStore(Path(folder) / "results", label="nightly")
        store.save(sweep(suite, trials=2))
        crash = Trial(case_id="a", model="acme/large", status="error", error="rate_limit: slow down")
        store.save(Results.from_trials(suite, [crash]))
        with Recorder.begin(store, [suite]) as recorder:
            recorder.record(suite.name, run(suite.cases[0], skills=suite.skills, model=MODEL))
        shutil.copytree(store.directory / "greeter", target / "greeter")
        # As SQL, which is small and can be read in a diff.
        with contextlib.closing(sqlite3.connect(store.directory / ".history/history.sqlite")) as history:
            names = ("application_id", "user_version")
            marks = [f"PRAGMA {name} = {history.execute(f'PRAGMA {name}').fetchone()[0]};" for name in names]
            (target / "history.sql").write_text("\n".join([*history.iterdump(), *marks, ""]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
