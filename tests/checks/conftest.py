import json

import pytest


@pytest.fixture
def write(tmp_path):
    """Write files into a fresh repository: text, bytes, or data as JSON. Returns the repository."""

    def write(files):
        root = tmp_path / "repo"
        (root / ".git").mkdir(parents=True, exist_ok=True)
        for relative, content in files.items():
            if not isinstance(content, str | bytes):
                content = json.dumps(content, indent=2)
            (root / relative).parent.mkdir(parents=True, exist_ok=True)
            (root / relative).write_bytes(content.encode() if isinstance(content, str) else content)
        return root

    return write
