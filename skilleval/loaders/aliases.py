"""Other names for the same thing, shared by the dialects. The first of each is the one that messages use."""

import difflib
import re


def _keys(written: str) -> tuple[str, ...]:
    """These keys, and then the same in camel case."""
    keys = written.split()
    return tuple(dict.fromkeys((*keys, *(re.sub("_(.)", lambda found: found[1].upper(), key) for key in keys))))


# At the top of a file
SKILL = _keys("skill_name skill")
CASES = _keys("evals cases test_cases tests evaluations eval_cases test_prompts tasks probes scenarios")
SET_ASIDE = re.compile(r"disabled|skip|retired|archiv|deprecat|removed|draft|todo|example|template|^_", re.IGNORECASE)
COMMON_CHECKS = _keys("common_assertions shared_assertions global_assertions")
TRIGGERS = _keys(
    "triggers queries eval_queries trigger_evaluation trigger_evals trigger_tests trigger_cases trigger_queries"
)

# In a case
NAME = _keys("name eval_name title")
CONVERSATION = _keys("user_turns")
PROMPT = (
    *_keys("prompt input question user_request task query user_prompt user_input user_message user_query request"),
    *CONVERSATION,
)
DIALOGUE = _keys("turns messages conversation conversation_history history prior_turns")
SAID = _keys("user prompt content message input text")  # in a turn that is a map
LATER_TURNS = _keys("user_replies follow_ups followups follow_up_prompts follow_up followup follow_up_prompt")
REQUEST = _keys("request prompt text")  # in a prompt that is a map
EXPECTED_OUTPUT = _keys(
    "expected_output ground_truth expected_result expected_outcome expected_response expected_answer reference_answer"
)
EXPECTED = _keys("expected expect expects")  # text is the expected output; a list or a map holds checks
SECTIONS = _keys("execution")  # maps that hold more of the case's own keys
FILES = _keys("files input_files context_files attachments")
TIMEOUT = _keys("timeout_seconds timeout")
WORKSPACE = _keys("workspace scaffold fixture fixtures fixture_dir workspace_template state_fixture")
SETUP = _keys("sandbox setup setup_script scaffold_script")  # for the author's own runner
GRADER = _keys(
    """grader graders grader_script grade_script grading_script check_script checker verify verifier verify_script
    validator validation_script test_script"""
)
GRADING_COMMAND = _keys("grader_command check_command verify_command verify_cmd validation_command test_command")
ALLOWED_TOOLS = _keys("allowed_tools allowed-tools")

# In an entry of `files`
PLACE = _keys("path dest destination")
SOURCE = _keys("source src")

# A case's lists of checks, by what a plain string in them means
MUST_HOLD = _keys(
    """expectations assertions expected_behavior expected_behaviors expected_behaviour expected_output_characteristics
    evaluation_criteria success_criteria pass_criteria acceptance_criteria grading_criteria required_assertions
    required_actions required must should checks criteria rubric pass_condition pass_conditions pass_if"""
)
MUST_NOT_HOLD = _keys(
    """must_not should_not must_avoid anti_expectations anti_patterns forbid forbidden forbidden_behaviors
    forbidden_actions veto vetoes failure_conditions fail_condition fail_conditions fail_criteria failure_criteria
    fail_if red_flags"""
)
MUST_CONTAIN = _keys("must_contain must_include")
MUST_NOT_CONTAIN = _keys("must_not_contain must_not_include")
MUST_MATCH = _keys("must_have must_match")
MUST_NOT_MATCH = _keys("must_not_have must_not_match")
CHECKS = (*MUST_HOLD, *MUST_NOT_HOLD, *MUST_CONTAIN, *MUST_NOT_CONTAIN, *MUST_MATCH, *MUST_NOT_MATCH)
GRADED_BY = (*CHECKS, *EXPECTED_OUTPUT, *EXPECTED, *SECTIONS)
COMMONPLACE = _keys("required must should forbidden checks criteria rubric")  # any program's data may have these

# Any other key that is named like a check, unless it is about which skill opens, the score or what the runner needs
LIKE_A_CHECK = re.compile(
    r"(?:expect(?:ed|s)?|required|must|should|forbid(?:den)?|reject)[_A-Z].*|.*_(?:assertions|checks|criteria)"
)
LIKE_NO_CHECK = re.compile(
    r"skill|trigger|activat|invo[kc]|rout|score|token|cost|duration|^required_?(?:env|tool|mcp|cap|perm)", re.IGNORECASE
)

# In an assertion
TYPE = _keys("type kind check_type assertion_type")
SENTENCE = _keys("text assertion check criterion criteria statement expectation")
PROSE = (*SENTENCE, "description")  # beside a sentence, a description is only a label
PATH = _keys("path file file_path filename target_file output_file")
PATTERN = _keys("pattern regex value")
PHRASE = _keys("value phrase substring needle")
PHRASES = _keys("values value phrases keywords")
IGNORE_CASE = _keys("ignore_case case_insensitive")
# By key, the flag that turns an assertion round
INVERTING = {
    **dict.fromkeys(_keys("negate invert absent"), True),
    **dict.fromkeys((*_keys("should_match should_exist exists present"), *EXPECTED), False),
}
# Words that stand for a flag there
PRESENCE = {**dict.fromkeys(("present", "match"), True), **dict.fromkeys(("absent", "no_match", "not_present"), False)}
RUN = _keys("run command")
SCRIPT = _keys("script cmd code")
TOOL = _keys("tool value")

# In a trigger set
QUERY = _keys("query prompt input text request user_prompt user_input user_message user_query")
SHOULD_TRIGGER = _keys("should_trigger expected_trigger expect_trigger should_activate should_invoke")
POSITIVE = _keys("should_trigger positive positives positive_queries positive_cases")
NEGATIVE = _keys("should_not_trigger negative negatives negative_queries negative_cases")
ROUTE = _keys("expect expected_skill expected should_trigger")  # the skill that should open
_OPENS = {
    **dict.fromkeys(("should_trigger", "trigger", "activate"), True),
    **dict.fromkeys(("should_not_trigger", "no_trigger", "not_trigger", "non_trigger", "no_activate", "skip"), False),
}
_KINDS = {"positive": True, "negative": False, "near_neighbor": False, "near_miss": False, **_OPENS}
# By key, the words that are labels. Under `expected`, "positive" may as well be the right answer.
LABELS = {**dict.fromkeys(EXPECTED, _OPENS), **dict.fromkeys(("kind", "label", "type", "category"), _KINDS)}

# In a record of a run, which may repeat the whole case
RESULT = _keys("passed pass pass_rate trigger_rate triggered with_skill grading")
SCORED = {"timestamp", "score"}
RUNS = _keys("runs results")  # a record if they hold more than a number
RUN_RECORD = _keys("eval_id eval_name")

_USUAL = _keys(
    "prompt assertions expected_output files workspace allowed_tools max_turns timeout_seconds policy tags "
    "should_trigger query type path pattern value values ignore_case weight required negate"
)


def meant_by(key: str) -> str | None:
    """The usual key that this one looks like a slip for."""
    close = difflib.get_close_matches(key[:60], _USUAL, n=1, cutoff=0.8)
    return close[0] if close and key not in _USUAL else None
