"""The prose of an assertion, which is the judge's to grade."""

from skilleval.core.text import encodable
from skilleval.loaders import names
from skilleval.reading.document import Value


def statement(entry: Value) -> str:
    """The sentence that an entry is, or holds."""
    if _is_split_sentence(entry):
        return encodable("{}: {}".format(*entry.data, entry[next(iter(entry.data))].text()))
    if text := sentence(entry):
        return text
    raise entry.error("it holds no sentence. Write what the judge should check, or remove it.")


def sentence(entry: Value) -> str:
    """All the prose of an entry, which may be none."""
    if not isinstance(entry.data, dict):
        return entry.text().strip() if isinstance(entry.data, str) else ""
    texts = {key: entry[key].text().strip() for key in names.PROSE if isinstance(entry.data.get(key), str)}
    label = texts.pop("description", "")
    return "\n".join(dict.fromkeys(filter(None, texts.values()))) or label


def _is_split_sentence(entry: Value) -> bool:
    """Whether this is a sentence with a colon in it, which YAML reads as a map."""
    if not (isinstance(entry.data, dict) and len(entry.data) == 1):
        return False
    [(key, value)] = entry.data.items()
    return (" " in key or key[:1].isupper()) and isinstance(value, str)


def is_sentence(entry: Value) -> bool:
    return not isinstance(entry.data, dict) or _is_split_sentence(entry)
