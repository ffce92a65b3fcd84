"""Objects as bytes, made and read by us, so that no executor ever meets one that it can't pickle."""

import io
import marshal
import pickle
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from types import CodeType
from typing import Any

from skilleval.core.errors import SkillEvalError


class ExecutorError(SkillEvalError):
    """Work can't be got to a worker, or back from it."""

    kind = "executor_error"


def dumps(value: object, place_of: Callable[[Path], str | None] = lambda _: None) -> bytes:
    """A `Path` that has a place is sent as that, and `loads` puts it below its `root`."""
    try:
        # It comes with Dask, and takes lambdas and a notebook's functions too.
        from cloudpickle import Pickler  # type: ignore[import-untyped]
    except ImportError:
        from pickle import Pickler

    class Placing(Pickler):  # type: ignore[misc]
        def persistent_id(self, each: object) -> str | None:
            return place_of(each) if isinstance(each, Path) else None

        def reducer_override(self, each: object) -> Any:
            if isinstance(each, CodeType):  # cloudpickle would drop its file's name, which a lambda's verdict goes by.
                return marshal.loads, (marshal.dumps(each),)
            return super().reducer_override(each) if hasattr(Pickler, "reducer_override") else NotImplemented

    try:
        Placing(buffer := io.BytesIO(), protocol=5).dump(value)
    except Exception as error:
        raise ExecutorError(
            f"Something can't be pickled, so it can't go to another process ({type(error).__name__}: {error}). "
            "Keep locks, clients and open files out of harnesses, judges, checks and replies, and define functions at "
            "the top of a module. Or use threads."
        ) from error
    return buffer.getvalue()


def loads(data: bytes, root: Path = Path()) -> Any:
    class Placing(pickle.Unpickler):
        def persistent_load(self, place: str) -> Path:
            return root / PurePosixPath(place)

    try:
        return Placing(io.BytesIO(data)).load()
    except Exception as error:
        raise ExecutorError(
            f"Something from another process can't be unpickled ({type(error).__name__}: {error}). Give the caller and "
            "the workers the same Python, the same skilleval, and the modules of your harnesses and checks."
        ) from error
