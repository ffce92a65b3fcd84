"""Finding the files outside a skill that it refers to, in its instructions and in its scripts.

This reads text and runs nothing, so it finds the paths that are written out. docs/skills.md lists the forms.
"""

import os
import posixpath
import re
import stat
from collections.abc import Iterator, Set
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from skilleval.reading import layout
from skilleval.reading.decoding import decode
from skilleval.reading.links import relative_links
from skilleval.reading.paths import real_path, to_native
from skilleval.reading.plugins import plugin_of
from skilleval.workspace.skills.listing import Listing, list_path, why_left_out

PLUGIN_ROOT = "CLAUDE_PLUGIN_ROOT"

_JAVASCRIPT = (".js", ".mjs", ".cjs", ".ts", ".mts", ".tsx", ".jsx")
_SCRIPTS = (".py", ".sh", ".bash", ".zsh", ".rb", ".pl", ".ps1", ".R", *_JAVASCRIPT)
_DOCUMENTS = (".md", ".mdx", ".txt", ".json", ".yaml", ".yml", ".toml")
_IMPLIED_SUFFIXES = ("", ".py", *_JAVASCRIPT, ".json", ".rb")
_PACKAGES = re.compile(r"/(?:node_modules|site-packages)(?:/|$)")
# These are about the repository, and link to all of it.
_NOT_FOLLOWED = re.compile(r"(?:README|CHANGELOG|CONTRIBUTING|LICENSE|package)\b", re.IGNORECASE)
_MAX_BYTES, _MAX_LINE = 1024 * 1024, 2000

_NAME = r"[\w@+.-]++(?:/[\w@+.-]++)*+"
_UPWARDS = re.compile(rf"(?<![\w.])((?:\.\./)++(?:{_NAME})?/?)([*<{{$\[])?")
_PATH = re.compile(rf"""(?<![\w@+.-])(?P<lead>["'/]|-m |import |from )?(?P<name>{_NAME})""")
_PATH_IN_TEXT = re.compile(rf"(?<![\w@+./-]){_NAME}")
_JOINED = re.compile(r"""["'] ?[/,] ?["']""")  # as in `"lib" / "a.py"` and `join(root, "lib", "a.js")`
_IMPORT = re.compile(r"^\s*(?:import|from) (\w+)", re.MULTILINE)
_REQUIRE = re.compile(r"""(?:require\(|from |import[( ])["']((?:@[\w.-]+/)?\w[\w.-]*)""")

_OWN_FILE = re.compile(r"__file__|__filename|__FILE__|\$\{?0\b|BASH_SOURCE|import\.meta\.(?:url|filename)")
_OWN_FOLDER = re.compile(r"__dirname|__dir__|import\.meta\.dirname|PSScriptRoot|new URL\(.*import\.meta\.url")
_SKILL_FOLDER = re.compile(r"CLAUDE_SKILL_DIR|\{baseDir\}")
_PLUGIN_ROOT = re.compile(r"PLUGIN_ROOT")  # Authors keep it in variables of their own, such as REVIEW_PLUGIN_ROOT.
_PLUGIN_FOLDER = re.compile(r"PLUGIN_ROOT|CLAUDE_PLUGIN_DATA")
_ROOT_AS_ARGUMENT = re.compile(r"""(?:--[\w-]+[ =]|\.(?:py|sh|[cm]?js)"? )"?\$\{?\w*PLUGIN_ROOT\}?"?(?![\w/}"])""")
_NOT_DATA = re.compile(r"\..*|skills|agents|commands|hooks|tests?|evals?|evaluations|node_modules")
_STEP_UP = re.compile(r"\.parents\[(\d)\]|\.parent\b|(?<![_\w])(?<!meta\.)dirname\b|(?<![\w.])\.\.(?!\.)|pardir|%/\*")
_ASSIGNED = re.compile(r"\s*(?:(?:export|local|readonly|const|let|var) )*\$?(\w+)(?: ?: ?\w+)? ?=(?!=)")


class References:
    """What one skill refers to outside its folder. A *route* is a path from that folder, such as `../_shared/a.md`.

    Attributes:
        found: The file or folder that each route leads to. None lies inside another. A route may leave the skill and
            come back, as `${CLAUDE_PLUGIN_ROOT}/skills/own/a.py` does.
        left_out: Why each of the other routes that lead somewhere can't come with the skill.
        broken_links: Outside SKILL.md, each link with `../` in it that leads nowhere, with its file and line.
        plugin: The folder of the skill's plugin, if any file names it.
    """

    def __init__(self, skill: Path, listing: Listing, withheld: Set[str]) -> None:
        self._skill, self._withheld = skill, withheld
        self.found: dict[str, Path] = {}
        self.left_out: dict[str, str] = {}
        self.broken_links: list[tuple[Path, str, int]] = []
        self.plugin: Path | None = None
        pending, seen = [(".", listing)], {"."}
        while pending:
            for route in self._routes_in(*pending.pop()):
                if route not in seen:
                    seen.add(route)
                    pending += self._add(route)
        self.found = {
            route: source
            for route, source in sorted(self.found.items())
            if not any(str(parent) in self.found for parent in Path(route).parents)
        }

    @cached_property
    def _project(self) -> Path:
        return layout.project(self._skill)

    def _add(self, route: str) -> Iterator[tuple[str, Listing]]:
        """Record a route that leads somewhere, and yield what there is to read there."""
        place = Path(os.path.normpath(self._skill / route))
        source = real_path(place)
        if not route.startswith("../") or self._skill.is_relative_to(place) or self._skill.is_relative_to(source):
            return
        if not (place.is_relative_to(self._project) and source.is_relative_to(self._project)):
            self.left_out[route] = "lies outside the skill's repository"
        elif reason := why_left_out(source, self._skill, self._withheld):
            self.left_out[route] = reason
        elif source.is_file() or source.is_dir():
            self.found[route] = source
            if not (source.is_relative_to(self._skill) or _PACKAGES.search(route)):
                yield route, list_path(source, self._withheld)

    def _routes_in(self, start: str, listing: Listing) -> Iterator[str]:
        for name, mode, source in listing:
            file = posixpath.normpath(start + name)
            is_script = file.endswith(_SCRIPTS) or (bool(mode & stat.S_IXUSR) and "." not in posixpath.basename(file))
            is_text = stat.S_ISREG(mode) and (is_script or file.endswith(_DOCUMENTS)) and not _PACKAGES.search(name)
            is_outside = file.startswith("../")
            if is_text and not (is_outside and _NOT_FOLLOWED.match(posixpath.basename(file))):
                text = decode(layout.read_start(os.fsdecode(source), _MAX_BYTES))[0]
                yield from self._written_routes(file, text, is_script)
                yield from self._computed_routes(file, text, is_script)
                yield from self._routes_beside(file, text, is_script) if is_outside else ()
                yield from self._node_routes(file, text) if file.endswith(_JAVASCRIPT) else ()

    def _written_routes(self, file: str, text: str, is_script: bool) -> Iterator[str]:
        """Paths that begin with `../`. Authors write them from the file's own folder, or from the skill's."""
        if "../" not in text:
            return
        paths = [posixpath.dirname(path) if placeholder else path for path, placeholder in _UPWARDS.findall(text)]
        links = (
            {} if is_script else {unquote(link): line for link, line in relative_links(text).items() if "../" in link}
        )
        folders = (posixpath.dirname(file),) if file.startswith("../") else (posixpath.dirname(file), ".")
        for path in dict.fromkeys((*paths, *links)):
            if route := next(filter(None, (self._existing(folder, path) for folder in folders)), None):
                yield route
            elif (
                path in links and file != "SKILL.md" and layout.SHIPPED.intersection(file.split("/")) <= {"references"}
            ):
                self.broken_links.append((Path(os.path.normpath(self._skill / file)), path, links[path]))

    def _computed_routes(self, file: str, text: str, is_script: bool) -> Iterator[str]:
        """Paths that begin at the plugin's root, or that a script builds from its own place, also through variables."""
        starts = [(_SKILL_FOLDER, "."), *([(_OWN_FOLDER, f"{file}/.."), (_OWN_FILE, file)] if is_script else [])]
        root = None
        if _PLUGIN_FOLDER.search(text) and (plugin := self.plugin or plugin_of(self._skill)):
            self.plugin, root = plugin, os.path.relpath(plugin, self._skill)
            starts.insert(0, (_PLUGIN_ROOT, root))
            yield from self._plugin_folders(root) if _ROOT_AS_ARGUMENT.search(text) else ()
        if not any(pattern.search(text) for pattern, _ in starts):
            return
        variables: dict[str, str] = {}
        for line in (line for line in text.split("\n") if len(line) <= _MAX_LINE):
            assigned = _ASSIGNED.match(line)
            value = line[assigned.end() :] if assigned else line
            named = (
                (variables[word] for word in re.findall(r"\w+", value) if word in variables) if variables else iter(())
            )
            start = next((start for pattern, start in starts if pattern.search(value)), None) or next(named, None)
            if start is None:
                continue
            steps = 0 if start == root else sum(int(up[1] or 0) + 1 for up in _STEP_UP.finditer(value))
            folder = posixpath.normpath(start + "/.." * steps)
            if assigned:
                variables[assigned[1]] = folder
            if folder.startswith(".."):
                names = [*_names(value), *(_IMPORT.findall(text) if "sys.path" in value else ())]
                yield from filter(None, (self._longest_existing(folder, name) for name in names))

    def _plugin_folders(self, root: str) -> Iterator[str]:
        """What a program may read if it is given the plugin's root: all folders but those that an agent loads."""
        folders = (each.name for each in sorted((self._skill / root).iterdir()) if each.is_dir())
        return (f"{root}/{name}" for name in folders if not _NOT_DATA.fullmatch(name))

    def _routes_beside(self, file: str, text: str, is_script: bool) -> Iterator[str]:
        """What a file outside the skill needs near it. A script gets its whole folder, for whatever it imports."""
        folder = posixpath.dirname(file)
        if is_script:
            yield folder
            names = _names(text)
        else:
            words = (word for word in _PATH_IN_TEXT.findall(text) if "." in word.rstrip("."))
            names = [*words, *map(unquote, relative_links(text))]
        yield from filter(None, (self._existing(folder, name) for name in dict.fromkeys(names)))

    def _node_routes(self, file: str, text: str) -> Iterator[str]:
        """What Node.js looks for in the folders above a script: its packages, and whether it is a module."""
        folder, packages, has_manifest = posixpath.dirname(file) or ".", set(_REQUIRE.findall(text)), False
        while Path(os.path.normpath(self._skill / folder)).is_relative_to(self._project):
            if found := {name for name in packages if self._existing(folder, f"node_modules/{name}")}:
                packages -= found
                yield posixpath.normpath(f"{folder}/node_modules")
            if not has_manifest and (manifest := self._existing(folder, "package.json")):
                has_manifest = True
                if re.search(rb'"type"\s*:\s*"module"', layout.read_start(self._skill / manifest, _MAX_BYTES)):
                    yield manifest
            if os.path.normpath(self._skill / folder) == str(self._project):
                break
            folder = posixpath.normpath(f"{folder}/..")

    def _existing(self, folder: str, path: str) -> str | None:
        """The route of `path` from `folder`, if it exists. A module's suffix and a sentence's full stop may differ."""
        route = posixpath.normpath(posixpath.join(folder, to_native(path)))
        forms = (
            *(route + suffix for suffix in _IMPLIED_SUFFIXES),
            *([route[:-1]] if re.search(r"\w\.$", route) else []),
        )
        return next((form for form in forms if os.path.exists(os.path.normpath(f"{self._skill}/{form}"))), None)

    def _longest_existing(self, folder: str, name: str) -> str | None:
        """Like `_existing`, for a name whose end may be a placeholder, a file to be made, or a submodule."""
        parts = [part for part in name.split("/") if part not in (".", "..")]
        paths = ["/".join(parts[:length]) for length in range(len(parts), 0, -1)]
        paths += [package] if parts and (package := parts[0].partition(".")[0]) else []
        return next(filter(None, (self._existing(folder, path) for path in paths)), None)


def _names(code: str) -> list[str]:
    """The words of a command or of code that may be paths or modules."""
    found = _PATH.finditer(_JOINED.sub("/", re.sub(r"\$\w+", " ", code)))
    return [each["name"] for each in found if each["lead"] or re.search(r"[./]\w", each["name"])]
