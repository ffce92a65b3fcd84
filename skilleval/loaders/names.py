"""Other names for the same thing, shared by the dialects. The first of each is the one that messages use."""

# At the top of a file
SKILL = ("skill_name", "skill")
CASES = ("evals", "cases", "test_cases")
TRIGGERS = ("triggers", "queries", "eval_queries")

# In a case
PROMPT = ("prompt", "input", "question", "user_request", "task")
EXPECTED_OUTPUT = ("expected_output", "ground_truth")
TIMEOUT = ("timeout_seconds", "timeout")
ALLOWED_TOOLS = ("allowed_tools", "allowed-tools")

# A case's lists of checks, by what a plain string in them means
MUST_HOLD = ("expectations", "assertions", "expected_behavior")
MUST_NOT_HOLD = ("must_not", "anti_expectations", "forbid", "forbidden_behaviors", "veto", "failure_conditions")
MUST_CONTAIN = ("must_contain",)
MUST_NOT_CONTAIN = ("must_not_contain",)
MUST_MATCH = ("must_have",)
MUST_NOT_MATCH = ("must_not_have",)
CHECKS = (*MUST_HOLD, *MUST_NOT_HOLD, *MUST_CONTAIN, *MUST_NOT_CONTAIN, *MUST_MATCH, *MUST_NOT_MATCH)

# In an assertion
PROSE = ("text", "check", "criterion", "criteria", "description")
PATH = ("path", "file")
PATTERN = ("pattern", "regex", "value")
PHRASE = ("value", "phrase")
RUN = ("run", "command")
TOOL = ("tool", "value")

# In a trigger
QUERY = ("query", "prompt")
SHOULD_TRIGGER = ("should_trigger", "expected_trigger")

# In a record of a run, which may repeat the whole case
RESULT = ("passed", "pass", "pass_rate", "trigger_rate", "triggered", "with_skill", "grading")
