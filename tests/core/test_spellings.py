"""The ways in which people first write a case's context and entities."""

import pytest

from skilleval import Case, Entities, Entity


@pytest.mark.parametrize(
    "context",
    [
        {"channel": "api", "params": {"name": "Mateo"}},
        {"channel": "api", "contextParams": {"name": "Mateo"}},
        {"channel": "api", "name": "Mateo"},
        {"threadContext": {"channel": "api", "params": {"name": "Mateo"}}},
    ],
)
def test_a_context_resolves_however_it_is_nested(context):
    system = "{{threadContext.channel}}: {{threadContext.params.name}}{{threadContext.params.unset}}"
    assert Case("c", "p", system=system, context=context).request().system == "api: Mateo"


@pytest.mark.parametrize("key", ["ref", "id"])
def test_entities_may_be_a_plain_list(key):
    case = Case("c", "p", entities=[{key: "bob", "type": "student", "data": {"grade": 5}}])
    assert case.entities == Entities((Entity("bob", "student", {"grade": 5}),))
