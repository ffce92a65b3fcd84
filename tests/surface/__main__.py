"""`python -m tests.surface` adds what is new to the promises, and writes docs/api.md. It takes no promise away."""

from pathlib import Path

from tests.surface.api_page import page
from tests.surface.survey import promises

HERE = Path(__file__).parent

promised = HERE / "promised.txt"
lines = {*(promised.read_text("utf-8").splitlines() if promised.exists() else ()), *promises()}
promised.write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
(HERE.parent.parent / "docs" / "api.md").write_text(page(), "utf-8")
