"""What an agent left different from how it found it."""

from collections.abc import Callable
from typing import Literal

from attrs import field, frozen

from skilleval.core.entities import Entities

Content = Callable[[], bytes | None]


@frozen(kw_only=True)
class ChangedFile:
    """A file, link or empty folder that the agent made, changed or deleted.

    `mode` holds the permission bits, `target` is where a link leads, and `digest` is the SHA-256 of what `read`
    returns: `None` where the content was not kept.
    """

    path: str
    change: Literal["made", "changed", "deleted"]
    kind: Literal["file", "link", "folder", "other"] = "file"
    mode: int | None = None
    size: int | None = None
    target: str | None = None
    digest: str | None = None
    _content: Content | None = field(default=None, eq=False, repr=False)

    def read(self) -> bytes | None:
        """The content without secrets, or `None` if it is not at hand. It is read from disk each time."""
        return self._content() if self._content else None


@frozen(kw_only=True)
class Changes:
    """The `files` that an agent changed, with `omitted` more beyond the cap, and the `entities` as it left them.

    `obstacle` says why the workspace can't be rebuilt from these. The rest serves that rebuilding: `earlier` has the
    changes after each earlier turn, if graded, `start` is a digest of what the set-up made, `skill_folders` and
    `git` are what the harness added, and `untouched` says that the agent used neither the folder nor any entity.
    """

    files: tuple[ChangedFile, ...] = ()
    omitted: int = 0
    entities: Entities | None = None
    obstacle: str | None = None
    earlier: "tuple[Changes | None, ...]" = field(default=(), repr=False)
    start: str | None = field(default=None, repr=False)
    skill_folders: tuple[str, ...] = field(default=(), repr=False)
    git: bool = field(default=False, repr=False)
    untouched: bool = field(default=False, repr=False)
