"""Results for the page's tests, its benchmark and its screenshot.

`python -m tests.reports.page_samples` makes docs/report.png again, and needs Pillow for that.
"""

import itertools
import runpy
import shutil
import tempfile
import threading
from pathlib import Path

from attrs import evolve

from skilleval import (
    CaseResult,
    Judge,
    Reply,
    Results,
    ToolCall,
    Trial,
    Usage,
    Verdict,
    load_skill,
    load_suite,
    run_suite,
)
from skilleval.harnesses import ApiAgent
from skilleval.reports import to_html
from skilleval.store import ChangedFile, Changes
from skilleval.testing import Call, Fail, ScriptedModel

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "examples" / "stand_in.py"))["script"]
NEIGHBOUR = "---\nname: announcements\ndescription: Writes to customers. Use for announcements.\n---\nBe brief.\n"


def with_faults():
    """The stand-in, except that it overlooks the skill in one case, is refused in another, and strays on one query."""
    lock, refusals = threading.Lock(), itertools.count()

    def script(request):
        if "Larkspur 2.4.1" in request.prompt:
            return SCRIPT(evolve(request, skills={}))
        if "Larkspur 3.0.0" in request.prompt and "release-notes" in request.skills and not request.calls:
            with lock:
                if next(refusals) < 2:
                    return Fail(400, "The scripted model refused this request on purpose")
        if "Tell our customers" in request.prompt:
            return "Done." if request.calls else Call("Skill", {"skill": "announcements"})
        return SCRIPT(request)

    return script


def example_run(folder, *, faults=(False, True), sandbox=True):
    """The example skill, really run beside a neighbour, on a steady scripted model and on one with faults."""
    (folder / "announcements").mkdir(exist_ok=True)
    (folder / "announcements" / "SKILL.md").write_text(NEIGHBOUR)
    suite = load_suite(ROOT / "examples" / "skills" / "release-notes")
    suite = evolve(suite, neighbours=[load_skill(folder / "announcements")])
    with ScriptedModel(SCRIPT, strict=True) as steady, ScriptedModel(with_faults(), strict=True) as faulty:
        judge, shaky = (
            ApiAgent(f"anthropic/{name}", base_url=model.url, api_key="no-key-needed")
            for model, name in ((steady, "scripted"), (faulty, "scripted-with-faults"))
        )
        agents = [shaky if fault else judge for fault in faults]
        return run_suite(suite, agents, judge=Judge(judge), trials=3, sandbox=sandbox, progress=False)


def many(cases, trials, *, output=300):
    """So many cases with so many trials in each arm, every tenth case failing, and no two outputs alike."""

    def trial(case, arm, number):
        passed, own = arm == "skill" and case % 10 != 9, f"{case} {arm} {number}"
        calls = [
            ToolCall("Bash", {"command": f"step {step}"}, output=f"{own} {step} ".ljust(output, "x"))
            for step in range(5)
        ]
        usage = Usage(input_tokens=1000 + case, output_tokens=200, cost=0.01)
        status = "pass" if passed else "fail"
        return Trial(
            case_id=f"case-{case}",
            model="scripted",
            arm=arm,
            status=status,
            score=float(passed),
            verdicts=(Verdict(status, text="out.md has the total", evidence=f"it has {own}"),),
            replies=(Reply(f"Done with {own}.", tool_calls=calls, usage=usage, seconds=2.0),),
            usage=usage,
            changes=Changes(files=(ChangedFile(path="out.md", change="made", content=own.encode),)),
        )

    def case(number):
        skill, baseline = (tuple(trial(number, arm, n) for n in range(trials)) for arm in ("skill", "baseline"))
        return CaseResult(suite="many", id=f"case-{number}", model="scripted", trials=skill, baseline=baseline)

    return Results(cases=tuple(map(case, range(cases))))


def screenshot(target):
    from PIL import Image
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as scratch:
        html = to_html(example_run(Path(scratch)))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-lcd-text"]
        ).new_page()
        page.set_viewport_size({"width": 1180, "height": 900})
        page.set_content(html)
        height = page.locator("#triggers").bounding_box()["y"] - 8
        page.screenshot(path=target, full_page=True, clip={"x": 0, "y": 0, "width": 1180, "height": height})
    Image.open(target).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


if __name__ == "__main__":
    screenshot(ROOT / "docs" / "report.png")
