"""The eval files of other skills, which an agent must not read either."""

import contextlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.skill import Skill
from skilleval.loaders.load import load_suites
from skilleval.reading import layout


def eval_files_around(skills: Iterable[Skill]) -> list[Path]:
    """The files of every suite in these skills' repositories, whether or not it is being run."""
    folders = {skill.path for skill in skills}
    siblings = Counter(folder.parent for folder in folders)
    # Outside a repository, the folder around a lone skill may be a whole home or temp folder.
    roots = {layout.repository(path) or (path.parent if siblings[path.parent] > 1 else path) for path in folders}
    files: list[Path] = []
    for root in sorted(roots):
        with contextlib.suppress(LoadError):
            files += (source for suite in load_suites(root) for source in suite.sources)
    return files
