"""Writing and reading the folders that tests work on."""

import json
import os
import stat
import subprocess
import zipfile
from pathlib import Path


def write(root, files):
    """Write each text, or each object as JSON. A text that begins with `#!` is made executable."""
    for name, content in files.items():
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
        if isinstance(content, str) and content.startswith("#!"):
            path.chmod(0o755)
    return root


def skill_md(name, body="Do it.", front=""):
    return f"---\nname: {name}\ndescription: Use when asked for {name} work.\n{front}---\n{body}\n"


def evals_json(*wanted, prompt="Go."):
    """A suite of one case, whose reply must contain each text."""
    return {"evals": [{"id": 1, "prompt": prompt, "assertions": [{"type": "contains", "value": v} for v in wanted]}]}


def contents(root):
    """Each link's target, and each file's mode and bytes, by relative path. `.git` and bytecode are left out."""
    found = {}
    for folder, folders, names in os.walk(root):
        folders[:] = [name for name in folders if name not in (".git", "__pycache__")]
        for path in (Path(folder, name) for name in (*folders, *names)):
            if path.is_symlink():
                found[path.relative_to(root).as_posix()] = os.readlink(path)
            elif path.is_file():
                found[path.relative_to(root).as_posix()] = stat.S_IMODE(path.stat().st_mode), path.read_bytes()
    return found


def git(root, *commands):
    for command in commands:
        identity = ["-c", "user.name=a", "-c", "user.email=a@example.invalid"]
        subprocess.run(["git", "-C", root, *identity, *command.split()], check=True, capture_output=True)


def make_wheel(folder, name):
    """Write a package whose module has `WORD`, and whose program of the same name prints that."""
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(wheel := folder / f"{name}-1.0-py3-none-any.whl", "w") as archive:
        info = f"{name}-1.0.dist-info"
        archive.writestr(f"{name}.py", "WORD = 'installed'\ndef main():\n    print(WORD)\n")
        archive.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/entry_points.txt", f"[console_scripts]\n{name} = {name}:main\n")
        archive.writestr(f"{info}/RECORD", "".join(f"{entry},,\n" for entry in [*archive.namelist(), f"{info}/RECORD"]))
    return wheel
