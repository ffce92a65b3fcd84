from .benchmark import to_benchmark
from .files import write_evaluation, write_run_folder
from .json_reports import to_json, to_jsonl, to_tool_log
from .junit import to_junit
from .markdown import to_markdown
from .nightly import nightly_summary
from .page.render import to_html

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
