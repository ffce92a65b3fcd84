"""The names that authors use for each key of an eval file, shared by all dialects.

Messages use the first name of each group.
"""

import difflib
import re


def _with_camel_case(spaced: str) -> tuple[str, ...]:
    """Split a text into keys, and add each key in camel case."""
    keys = spaced.split()
    return tuple(dict.fromkeys((*keys, *(re.sub("_(.)", lambda found: found[1].upper(), key) for key in keys))))


# At the top of a file
SKILL = _with_camel_case("skill_name skill")
CASES = _with_camel_case("evals cases test_cases tests evaluations eval_cases test_prompts tasks probes scenarios")
DISABLED_LIST = re.compile(
    r"disabled|skip|retired|archiv|deprecat|removed|draft|todo|example|template|^_", re.IGNORECASE
)
COMMON_CHECKS = _with_camel_case("common_assertions shared_assertions global_assertions")
TRIGGERS = _with_camel_case(
    "triggers queries eval_queries trigger_evaluation trigger_evals trigger_tests trigger_cases trigger_queries"
)

# In a case
NAME = _with_camel_case("name eval_name title")
CONVERSATION = _with_camel_case("user_turns")
PROMPT = (
    *_with_camel_case(
        "prompt input question user_request task query user_prompt user_input user_message user_query request"
    ),
    *CONVERSATION,
)
DIALOGUE = _with_camel_case("turns messages conversation conversation_history history prior_turns")
TURN_TEXT = _with_camel_case("user prompt content message input text")  # in a turn that is a map
LATER_TURNS = _with_camel_case(
    "user_replies follow_ups followups follow_up_prompts follow_up followup follow_up_prompt"
)
REQUEST = _with_camel_case("request prompt text")  # in a prompt that is a map
EXPECTED_OUTPUT = _with_camel_case(
    "expected_output ground_truth expected_result expected_outcome expected_response expected_answer reference_answer"
)
EXPECTED = _with_camel_case("expected expect expects")  # text is the expected output; a list or a map has checks
SECTIONS = _with_camel_case("execution")  # maps with more of the case's own keys
FILES = _with_camel_case("files input_files context_files attachments")
TIMEOUT = _with_camel_case("timeout_seconds timeout")
WORKSPACE = _with_camel_case("workspace scaffold fixture fixtures fixture_dir workspace_template state_fixture")
SETUP = _with_camel_case("sandbox setup setup_script scaffold_script")  # for the author's own runner
GRADER = _with_camel_case(
    """grader graders grader_script grade_script grading_script check_script checker verify verifier verify_script
    validator validation_script test_script"""
)
GRADING_COMMAND = _with_camel_case(
    "grader_command check_command verify_command verify_cmd validation_command test_command"
)
ALLOWED_TOOLS = _with_camel_case("allowed_tools allowed-tools")

# In an entry of `files`
DESTINATION = _with_camel_case("path dest destination")
SOURCE = _with_camel_case("source src")

# A case's lists of checks, by what a plain string in them means
MUST_HOLD = _with_camel_case(
    """expectations assertions expected_behavior expected_behaviors expected_behaviour expected_output_characteristics
    evaluation_criteria success_criteria pass_criteria acceptance_criteria grading_criteria required_assertions
    required_actions required must should checks criteria rubric pass_condition pass_conditions pass_if"""
)
MUST_NOT_HOLD = _with_camel_case(
    """must_not should_not must_avoid anti_expectations anti_patterns forbid forbidden forbidden_behaviors
    forbidden_actions veto vetoes failure_conditions fail_condition fail_conditions fail_criteria failure_criteria
    fail_if red_flags"""
)
MUST_CONTAIN = _with_camel_case("must_contain must_include")
MUST_NOT_CONTAIN = _with_camel_case("must_not_contain must_not_include")
MUST_MATCH = _with_camel_case("must_have must_match")
MUST_NOT_MATCH = _with_camel_case("must_not_have must_not_match")
CHECKS = (*MUST_HOLD, *MUST_NOT_HOLD, *MUST_CONTAIN, *MUST_NOT_CONTAIN, *MUST_MATCH, *MUST_NOT_MATCH)
GRADED_BY = (*CHECKS, *EXPECTED_OUTPUT, *EXPECTED, *SECTIONS)
GENERIC_CHECKS = _with_camel_case(
    "required must should forbidden checks criteria rubric"
)  # any program's data may have these

# Any other key that is named like a check, unless it is about which skill opens, the score or what the runner needs
LIKE_A_CHECK = re.compile(
    r"(?:expect(?:ed|s)?|required|must|should|forbid(?:den)?|reject)[_A-Z].*|.*_(?:assertions|checks|criteria)"
)
NOT_A_CHECK = re.compile(
    r"skill|trigger|activat|invo[kc]|rout|score|token|cost|duration|^required_?(?:env|tool|mcp|cap|perm)", re.IGNORECASE
)

# In an assertion
TYPE = _with_camel_case("type kind check_type assertion_type")
SENTENCE = _with_camel_case("text assertion check criterion criteria statement expectation")
PROSE = (*SENTENCE, "description")  # beside a sentence, a description is only a label
PATH = _with_camel_case("path file file_path filename target_file output_file")
PATTERN = _with_camel_case("pattern regex value")
PHRASE = _with_camel_case("value phrase substring needle")
PHRASES = _with_camel_case("values value phrases keywords")
IGNORE_CASE = _with_camel_case("ignore_case case_insensitive")
# By key, the flag that inverts an assertion
INVERTING = {
    **dict.fromkeys(_with_camel_case("negate invert absent"), True),
    **dict.fromkeys((*_with_camel_case("should_match should_exist exists present"), *EXPECTED), False),
}
# Words that may replace true or false under those keys
PRESENCE = {**dict.fromkeys(("present", "match"), True), **dict.fromkeys(("absent", "no_match", "not_present"), False)}
RUN = _with_camel_case("run command")
SCRIPT = _with_camel_case("script cmd code")
TOOL = _with_camel_case("tool value")

# In a trigger set
QUERY = _with_camel_case("query prompt input text request user_prompt user_input user_message user_query")
SHOULD_TRIGGER = _with_camel_case("should_trigger expected_trigger expect_trigger should_activate should_invoke")
POSITIVE = _with_camel_case("should_trigger positive positives positive_queries positive_cases")
NEGATIVE = _with_camel_case("should_not_trigger negative negatives negative_queries negative_cases")
ROUTE = _with_camel_case("expect expected_skill expected should_trigger")  # the skill that should open
_OPENS = {
    **dict.fromkeys(("should_trigger", "trigger", "activate"), True),
    **dict.fromkeys(("should_not_trigger", "no_trigger", "not_trigger", "non_trigger", "no_activate", "skip"), False),
}
_KINDS = {"positive": True, "negative": False, "near_neighbor": False, "near_miss": False, **_OPENS}
# By key, the words that are labels. Under `expected`, "positive" could be the expected reply instead.
LABELS = {**dict.fromkeys(EXPECTED, _OPENS), **dict.fromkeys(("kind", "label", "type", "category"), _KINDS)}

# In a record of a run, which may repeat the whole case
RESULT = _with_camel_case("passed pass pass_rate trigger_rate triggered with_skill grading")
SCORED = {"timestamp", "score"}
RUNS = _with_camel_case("runs results")  # these mark a record only if they are a list or a map
RUN_RECORD = _with_camel_case("eval_id eval_name")

_COMMON_KEYS = _with_camel_case(
    "prompt assertions expected_output files workspace allowed_tools max_turns timeout_seconds policy tags "
    "should_trigger query type path pattern value values ignore_case weight required negate"
)


def closest_key(key: str) -> str | None:
    """Return the common key that `key` seems to be a misspelling of, if there is one."""
    close = difflib.get_close_matches(key[:60], _COMMON_KEYS, n=1, cutoff=0.8)
    return close[0] if close and key not in _COMMON_KEYS else None
