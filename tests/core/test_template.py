import pytest
from attrs import evolve

from skilleval import Case, Message, Request, SkillEvalError, run_trial
from skilleval.harnesses import FunctionHarness

PARAMS = {"name": "Mateo \\1", "n": 0, "vip": False, "home": {"city": "Łódź"}, "a.b": "dotted", "none": None}


@pytest.mark.parametrize(
    ("template", "resolved"),
    [
        ("{{threadContext.channel}} {{ threadContext.params.name }}", "whatsapp Mateo \\1"),
        ("{{threadContext.params.n}} {{threadContext.params.vip}}", "0 false"),
        ("{{threadContext.params.home.city}} {{threadContext.params.home}}", 'Łódź {"city": "Łódź"}'),
        ("{{threadContext.params.a.b}}", "dotted"),
        ("[{{threadContext.params.none}}{{threadContext.params.other}}{{threadContext.channel.upper}}]", "[]"),
        ('{{agentName}} {"a": {"b": 1}} {% x %}', '{{agentName}} {"a": {"b": 1}} {% x %}'),
    ],
)
def test_variables_resolve_from_the_case_and_other_braces_stay(template, resolved):
    case = Case("a", "Go.", system=template, context={"channel": "whatsapp", "params": PARAMS})
    [reply] = run_trial(case, FunctionHarness(lambda request, workspace: request.system)).replies
    assert reply.text == reply.system == case.request().resolve(template) == resolved


def test_a_value_that_looks_like_a_variable_stays_text():
    context = {"channel": "api", "params": {"x": "{{threadContext.channel}}"}}
    request = Request("Go.", system="{{threadContext.params.x}}", context=context)
    assert evolve(request, prompt="Again.").system == "{{threadContext.channel}}"


@pytest.mark.parametrize(
    "make",
    [
        lambda: Case("a", "Go.", context="whatsapp"),
        lambda: Case("a", "Go.", system=["Be kind."]),
        lambda: Case("a", "Go.", history=[{"role": "user", "text": "Hi"}]),
        lambda: Message("system", "Be kind."),
    ],
)
def test_what_would_silently_be_lost_is_refused(make):
    with pytest.raises(SkillEvalError):
        make()
