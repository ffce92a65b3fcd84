"""Results as text and pages. Every report is a function of `Results`."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skilleval.reports.benchmark import to_benchmark
    from skilleval.reports.evaluation import to_json, write_evaluation
    from skilleval.reports.json_lines import to_jsonl, to_tool_log
    from skilleval.reports.junit import to_junit
    from skilleval.reports.markdown import to_markdown
    from skilleval.reports.nightly import nightly_summary
    from skilleval.reports.page.render import to_html
    from skilleval.reports.run_folder import write_run_folder

__all__ = [
    "nightly_summary",
    "to_benchmark",
    "to_html",
    "to_json",
    "to_jsonl",
    "to_junit",
    "to_markdown",
    "to_tool_log",
    "write_evaluation",
    "write_run_folder",
]

# Each loads on first use, since printing `Results` imports this package.
_MODULES = {
    "nightly_summary": "nightly",
    "to_benchmark": "benchmark",
    "to_html": "page.render",
    "to_json": "evaluation",
    "to_jsonl": "json_lines",
    "to_junit": "junit",
    "to_markdown": "markdown",
    "to_tool_log": "json_lines",
    "write_evaluation": "evaluation",
    "write_run_folder": "run_folder",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
