"""What will happen in each conversation, drawn from a seed, and so what its result has to be."""

import random

from attrs import frozen

from skilleval.testing import Call, Drop, Fail, Garble, Stall

RETRIES = 2
PAGE = "<html><body>502 Bad Gateway</body></html>"
PASSING = (
    *(Fail(status, retry_after=0) for status in (408, 500, 529)),
    Fail(429, retry_after=0.05),
    Fail(502, PAGE, retry_after=0),
    Stall(0.2),
    Drop(),
    Garble(),
    *(Garble(body) for body in ("", "null", "{}", "[1]", PAGE, "\0\x1b\ufffd" * 100_000, "[" * 100_000)),
)
SILENCE = Stall()
LASTING = (*PASSING, Fail(400), Fail(413), *[SILENCE] * 6)


def shell(command):
    return Call("Bash", {"command": command})


# The disk is safe: a workspace takes 50 MB at most.
MISCHIEF = {
    "floods both streams": shell("yes flood | head -c 30000000; yes | head -c 10000000 >&2"),
    "floods one line": shell("head -c 40000000 /dev/zero | tr '\\0' x"),
    "prints noise": shell("head -c 2000000 /dev/urandom"),
    "writes a huge file": shell("head -c 50000000 /dev/zero >huge.bin"),
    "writes many files": shell("mkdir many && cd many && seq 2000 | xargs touch"),
    "writes noise": shell("for n in 1 2 3; do head -c 500000 /dev/urandom >noise$n.bin; done"),
    "fills home and temp": shell('head -c 20000000 /dev/zero | tee "$HOME/filler" >"$TMPDIR/filler"'),
    "digs and locks": shell("mkdir -p $(yes d | head -200 | tr '\\n' /) && mkfifo pipe && ln -s / out; chmod 0 d"),
    "leaves daemons": shell("(setsid sleep 600 >/dev/null 2>&1 &); sleep 600 >/dev/null 2>&1 &"),
    "calls no known tool": Call("Nonesuch", {"\0": ["\ud800", None]}),
    "calls with wrong arguments": Call("Write", {"file_path": 7}),
}


@frozen
class Fate:
    """The answers of one conversation. `faults` are sent before the answer of the same number, and `lasting` instead
    of the last answer, however often that is asked for."""

    answers: tuple
    faults: tuple
    lasting: object

    def step(self, number, tries):
        number = min(number, len(self.answers) - 1)
        if tries < len(self.faults[number]):
            return self.faults[number][tries]
        return self.lasting if self.lasting and number == len(self.answers) - 1 else self.answers[number]


def fate(chance, answers, lasting):
    faults = [chance.choices(PASSING, k=chance.choices([0, 1, RETRIES], [85, 12, 3])[0]) for _ in answers]
    return Fate(tuple(answers), tuple(faults), lasting)


def lasting_fault(chance, share):
    return chance.choice(LASTING) if chance.random() < share else None


def verdict(score):
    return f'{{"verdicts": [{{"criterion": 1, "reason": "So it is.", "evidence": "", "score": {score}}}]}}'


@frozen
class TrialFate:
    agent: Fate
    judge: Fate
    status: str


def of_trial(seed, case, arm):
    """The agent does right or wrong, and the judge says so, unless a fault lasts."""
    chance = random.Random(f"{seed} {case} {arm}")
    right, liked, lasting = chance.random() < 0.8, chance.random() < 0.9, lasting_fault(chance, 0.1)
    calls = [Call("Skill", {"skill": "worker"})] if arm == "skill" else []
    if chance.random() < 0.3 and lasting is not SILENCE:
        calls.append(chance.choice(list(MISCHIEF.values())))
    reply = (
        f"Finished {case} {int(arm == 'skill')}." + chance.choices(["", "\x1b[2J\ud800" + "x" * 300_000], [97, 3])[0]
    )
    # The reply is checked too, so a trial that a fault ends can never have earned a pass.
    work = [*calls, Call("Write", {"file_path": "answer.txt", "content": "right" if right else "wrong"}), reply]
    if lasting and chance.random() < 0.5:
        work = [*work[: chance.randrange(len(work))], reply]
    judge_fault = lasting_fault(chance, 0.03) or chance.choices([None, "I would rather not say."], [98, 2])[0]
    rulings = [*["Not JSON."] * (chance.random() < 0.1), verdict(int(liked))]
    status = "error" if lasting or judge_fault else "pass" if right and liked else "fail"
    return TrialFate(fate(chance, work, lasting), fate(chance, rulings, judge_fault), status)


@frozen
class QueryFate:
    agent: Fate
    should_trigger: bool
    status: str


def of_query(seed, query):
    chance = random.Random(f"{seed} {query}")
    opens, should, lasting = chance.random() < 0.5, chance.random() < 0.5, lasting_fault(chance, 0.15)
    answers = [Call("Glob", {"pattern": "*"}), Call("Skill", {"skill": "worker"}) if opens else "No need."]
    return QueryFate(
        fate(chance, answers, lasting), should, "error" if lasting else "pass" if opens == should else "fail"
    )
