"""What a judge might say, and a harness that says it."""

import json

from skilleval import Reply, Usage


def answer(*scores, evidence="", reason="As the record shows."):
    verdicts = [
        {"criterion": number, "reason": reason, "evidence": evidence, "score": score}
        for number, score in enumerate(scores, 1)
    ]
    return json.dumps({"verdicts": verdicts})


class Answering:
    """A caller's own harness. It gives its answers in order, repeats the last, and notes what it was shown."""

    model = "test/judge"

    def __init__(self, *answers):
        self.answers, self.prompts, self.files = answers, [], {}

    def run(self, request, workspace):
        self.prompts.append(request.prompt)
        self.files = {name: (workspace.path / name).read_bytes() for name in workspace.list_files()}
        current = self.answers[: len(self.prompts)][-1]
        text = current(request.prompt) if callable(current) else current
        return Reply(text, usage=Usage(input_tokens=100, output_tokens=10))
