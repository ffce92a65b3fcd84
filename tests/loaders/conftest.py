import json

import pytest

from skilleval import load_suite


@pytest.fixture
def write(tmp_path):
    """Write skills and files under a folder, and return it. Data that is not text or bytes becomes JSON."""

    def write(*skills, files=(), git=False):
        root = tmp_path / "project"
        front = "---\nname: {}\ndescription: Does a job.\n---\nDo it.\n"
        everything = {f"{folder}/SKILL.md": front.format((root / folder).name) for folder in skills} | dict(files)
        for place, content in everything.items():
            text = content if isinstance(content, str | bytes) else json.dumps(content, indent=1)
            (root / place).parent.mkdir(parents=True, exist_ok=True)
            (root / place).write_bytes(text if isinstance(text, bytes) else text.encode())
        if git:
            (root / ".git").mkdir(exist_ok=True)
        return root

    return write


@pytest.fixture
def load(write):
    """The suite of the skill "sums", given the content of its one eval file."""

    def load(content, name="evals.json", files=()):
        inside = {f"sums/{place}": data for place, data in {f"evals/{name}": content, **dict(files)}.items()}
        return load_suite(write("sums", files=inside) / "sums")

    return load


@pytest.fixture
def case(load):
    """The case with these keys, and a prompt."""
    return lambda **keys: load({"evals": [{"id": 1, "prompt": "Sum it.", **keys}]}).cases[0]
