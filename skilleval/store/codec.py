"""Converting records to plain data and back. Writing coerces values to their types, and reading checks them."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from skilleval.core.conversation import Reply, StopReason
from skilleval.core.errors import SkillEvalError
from skilleval.core.trial import ChangedFile

if TYPE_CHECKING:
    import cattrs

_Record = TypeVar("_Record")
_MAX_DEPTH = 100


def to_data(record: object) -> Any:
    return _converter(False).unstructure(record)


def from_data(data: object, kind: type[_Record], *, exact: bool = False) -> _Record:
    """Build a record, or raise a `ValueError` that names the key. With `exact`, an unknown key is refused too."""
    import cattrs
    from cattrs.v import format_exception

    def explain(error: BaseException, expected: type | None) -> str:
        return str(error) if isinstance(error, SkillEvalError) else format_exception(error, expected)

    try:
        return _converter(exact).structure(data, kind)
    except Exception as error:
        raise ValueError(cattrs.transform_error(error, format_exception=explain)[0]) from None


@functools.cache
def _converter(exact: bool) -> "cattrs.Converter":
    import cattrs
    from cattrs.cols import list_structure_factory
    from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn, override

    converter = cattrs.Converter(
        omit_if_default=True, forbid_extra_keys=exact, unstruct_collection_overrides={tuple: list}
    )
    for kind, allowed in ((str, (str,)), (int, (int,)), (float, (int, float)), (bool, (bool,))):
        converter.register_structure_hook(kind, _strictly(allowed))
        converter.register_unstructure_hook(kind, kind)
    converter.register_structure_hook_func(
        lambda kind: kind == StopReason, lambda value, _: _strictly((str,))(value, str)
    )
    converter.register_structure_hook_factory(
        _is_tuple, lambda kind: _from_list(list_structure_factory(kind, converter))
    )
    converter.register_unstructure_hook_func(lambda kind: kind == Mapping[str, Any], _as_json)
    converter.register_unstructure_hook(Path, Path.as_posix)
    for record, name in ((Reply, "state"), (ChangedFile, "_content")):
        left_out: dict[str, Any] = {name: override(omit=True)}
        writer = make_dict_unstructure_fn(record, converter, _cattrs_omit_if_default=True, **left_out)
        converter.register_unstructure_hook(record, writer)
        converter.register_structure_hook(record, make_dict_structure_fn(record, converter, **left_out))
    return converter


def _strictly(allowed: tuple[type, ...]) -> Callable[[object, type], object]:
    def check(value: object, kind: type) -> object:
        if type(value) not in allowed:
            raise ValueError(value)
        return kind(value)

    return check


def _is_tuple(kind: Any) -> bool:
    return getattr(kind, "__origin__", None) is tuple and kind.__args__[1:] == (...,)


def _from_list(read: Callable[[Any, Any], Any]) -> Callable[[object, object], object]:
    def check(value: object, kind: object) -> object:
        if not isinstance(value, list):  # Text would be taken letter by letter.
            raise ValueError(value)
        return tuple(read(value, kind))

    return check


def _as_json(value: object, depth: int = 0) -> object:
    """Any value as JSON data. A tool's arguments may hold anything, and must not cost a paid run."""
    if value is None or isinstance(value, str | int | float):
        return value
    if depth > _MAX_DEPTH:
        return "..."
    if isinstance(value, Mapping):
        return {str(key): _as_json(item, depth + 1) for key, item in value.items()}
    return [_as_json(item, depth + 1) for item in value] if isinstance(value, list | tuple) else str(value)
