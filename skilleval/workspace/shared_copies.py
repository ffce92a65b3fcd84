"""One read-only copy of each skill for many workspaces."""

import contextlib
import threading
from collections.abc import Collection
from pathlib import Path
from typing import Self

from skilleval.core.skill import Skill
from skilleval.workspace import contents
from skilleval.workspace.folder import Folder
from skilleval.workspace.skill_copy import copy_skill, digest_of_copy


class SharedCopies:
    """Each is made on first use, and all are removed when the `with` block ends.

    Only a sandbox keeps an agent from changing a copy, so a workspace without one makes its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._folder: Folder | None = None
        self._copies: dict[Skill, Path] = {}
        self._digests: dict[Skill, str] = {}

    def of(self, skill: Skill, answers: Collection[Path]) -> Path:
        with self._lock:
            if skill not in self._copies:
                self._folder = self._folder or Folder(keep=False)
                copy = self._folder.skills / str(len(self._copies)) / "skills" / contents.native(skill.folder_name)
                self._digests[skill] = copy_skill(skill, copy, answers)
                self._copies[skill] = copy
            return self._copies[skill]

    def digest(self, skill: Skill, answers: Collection[Path]) -> str:
        """Of the copy, or of what it would hold if it is not made yet."""
        with self._lock:
            if skill not in self._digests:
                self._digests[skill] = digest_of_copy(skill, answers)
            return self._digests[skill]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock, contextlib.ExitStack() as stack:
            if self._folder:
                stack.callback(self._folder.release)
            self._folder, self._copies, self._digests = None, {}, {}
