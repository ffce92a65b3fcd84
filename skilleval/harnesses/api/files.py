"""Read, Write and Edit."""

from skilleval.core.text import counted, shorten
from skilleval.harnesses.api.places import Places
from skilleval.harnesses.api.tool import MAX_OUTPUT, Arguments, BuiltIn, ToolFailure
from skilleval.reading.decoding import decode
from skilleval.workspace.contents import MAX_READ

_LINES, _LINE_LENGTH = 2_000, 10_000


def text_lines(data: bytes) -> list[str] | None:
    """A file's lines, or `None` if it is not text."""
    text = decode(data)[0]
    return None if "\0" in text else text.removesuffix("\n").split("\n") if text else []


class FileTools:
    def __init__(self, places: Places) -> None:
        self._places = places

    def tools(self) -> list[BuiltIn]:
        return [
            BuiltIn(
                "Read",
                "Read a text file, with line numbers. offset is the first line, from 1; limit is the number of lines.",
                self._read,
                {"file_path": str},
                {"offset": int, "limit": int},
            ),
            BuiltIn(
                "Write",
                "Write a whole file, making its folders if need be.",
                self._write,
                {"file_path": str, "content": str},
                {},
            ),
            BuiltIn(
                "Edit",
                "Replace exact text in a file. old_string must occur once, unless replace_all is set.",
                self._edit,
                {"file_path": str, "old_string": str, "new_string": str},
                {"replace_all": bool},
            ),
        ]

    def _read(self, arguments: Arguments) -> str:
        lines = text_lines(self._places.content(arguments["file_path"]))
        if lines is None:
            raise ToolFailure(f"{arguments['file_path']} is not text. Look at it with a command.")
        start = max(arguments.get("offset", 1), 1) - 1
        shown: list[str] = []
        room = MAX_OUTPUT
        for number, line in enumerate(lines[start : start + max(arguments.get("limit", _LINES), 1)], start + 1):
            numbered = f"{number}\t{shorten(line, _LINE_LENGTH)}"
            if (room := room - len(numbered) - 1) < 0:
                break
            shown.append(numbered)
        if not shown:
            return f"The file has {counted(len(lines), 'line')}."
        if (end := start + len(shown)) < len(lines):
            shown.append(f"[The file has {counted(len(lines), 'line')}. Read on with offset {end + 1}.]")
        return "\n".join(shown)

    def _write(self, arguments: Arguments) -> str:
        path = self._places.writable(arguments["file_path"])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(arguments["content"].encode())
        return f"Wrote {arguments['file_path']}."

    def _edit(self, arguments: Arguments) -> str:
        written = arguments["file_path"]
        path, data = self._places.writable(written), self._places.content(written)
        old, new = arguments["old_string"].encode(), arguments["new_string"].encode()
        if 0 < data.count(b"\n") == data.count(b"\r\n"):  # Read shows plain line ends, so the model writes those.
            old, new = (part.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n") for part in (old, new))
        found = data.count(old) if old else 0
        if not found:
            raise ToolFailure(f"old_string is not in {written}. Read the file, and copy the text exactly.")
        if found > 1 and not arguments.get("replace_all"):
            raise ToolFailure(f"old_string is in {written} {found} times. Give more of the text, or set replace_all.")
        if len(data) + found * (len(new) - len(old)) > MAX_READ:
            raise ToolFailure(f"{written} would grow past 20 MB. Change it with a command.")
        path.write_bytes(data.replace(old, new))
        return f"Made {counted(found, 'replacement')} in {written}."
