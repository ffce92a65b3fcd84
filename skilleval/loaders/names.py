"""Other names for the same thing, shared by the dialects. The first of each is the one that messages use."""

# At the top of a file
SKILL = ("skill_name", "skill")
CASES = ("evals", "cases", "test_cases", "tests")
COMMON_CHECKS = ("common_assertions",)
TRIGGERS = ("triggers", "queries", "eval_queries", "trigger_evaluation")

# In a case
PROMPT = ("prompt", "input", "question", "user_request", "task", "query", "user_turns")
REQUEST = ("request", "prompt", "text")  # in a prompt that is a map
EXPECTED_OUTPUT = ("expected_output", "ground_truth")
EXPECTED = ("expected", "expect")  # text is the expected output; a list or a map holds checks
SECTIONS = ("execution",)  # maps that hold more of the case's own keys
TIMEOUT = ("timeout_seconds", "timeout")
WORKSPACE = ("workspace", "scaffold", "fixture", "fixtures", "fixture_dir", "workspace_template")
SETUP = ("sandbox", "state_fixture", "setup", "setup_script", "scaffold_script")  # for the author's own runner
ALLOWED_TOOLS = ("allowed_tools", "allowed-tools")

# A case's lists of checks, by what a plain string in them means
MUST_HOLD = (
    "expectations",
    "assertions",
    "expected_behavior",
    "expected_behaviors",
    "expected_output_characteristics",
    "evaluation_criteria",
    "success_criteria",
    "required_assertions",
    "required_actions",
    "required",
    "must",
)
MUST_NOT_HOLD = (
    "must_not",
    "anti_expectations",
    "forbid",
    "forbidden",
    "forbidden_behaviors",
    "forbidden_actions",
    "veto",
    "vetoes",
    "failure_conditions",
)
MUST_CONTAIN = ("must_contain", "must_include")
MUST_NOT_CONTAIN = ("must_not_contain", "must_not_include")
MUST_MATCH = ("must_have",)
MUST_NOT_MATCH = ("must_not_have",)
CHECKS = (*MUST_HOLD, *MUST_NOT_HOLD, *MUST_CONTAIN, *MUST_NOT_CONTAIN, *MUST_MATCH, *MUST_NOT_MATCH)

# In an assertion
SENTENCE = ("text", "assertion", "check", "criterion", "criteria")
PROSE = (*SENTENCE, "description")  # beside a sentence, a description is only a label
PATH = ("path", "file")
PATTERN = ("pattern", "regex", "value")
PHRASE = ("value", "phrase")
RUN = ("run", "command")
TOOL = ("tool", "value")

# In a trigger set
QUERY = ("query", "prompt")
SHOULD_TRIGGER = ("should_trigger", "expected_trigger")
POSITIVE = ("should_trigger", "positive")
NEGATIVE = ("should_not_trigger", "negative")
KINDS = {"positive": True, "negative": False, "near_neighbor": False, "near_miss": False}
ROUTE = ("expect", "expected_skill")  # the skill that should open

# In a record of a run, which may repeat the whole case
RESULT = ("passed", "pass", "pass_rate", "trigger_rate", "triggered", "with_skill", "grading")
SCORED = {"timestamp", "score"}
RUN_RECORD = ("eval_id", "eval_name")
