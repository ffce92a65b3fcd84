import datetime

import pytest

from skilleval import SkillEvalError
from skilleval.assertions import IsJson, JsonField

INVOICE = 'Here:\n```json\n{"rows": [{"total": 1.01}], "paid": true, "n": "100", "day": "02/03/2025", "no": null}\n```'


@pytest.mark.parametrize("text", ['{"a": [1]}', " 1\n", "null", "9" * 5000])
def test_any_json_value_is_json(make_outcome, text):
    assert IsJson().check(make_outcome(text)).status == "pass"


@pytest.mark.parametrize(
    "text", ["", "NaN", "{'a': 1}", "```json\n{}\n```", "{} {}", pytest.param("[" * 10**5, id="deep")]
)
def test_what_only_resembles_json_fails(make_outcome, text):
    assert IsJson().check(make_outcome(text)).status == "fail"


@pytest.mark.parametrize(
    ("assertion", "status"),
    [
        (JsonField("rows[0].total", 1.01), "pass"),
        (JsonField("rows.0", {"total": 1.01}), "pass"),
        (JsonField("rows[1].total", 1.01), "fail"),
        (JsonField("rows[0].total", 1, tolerance=0.01), "pass"),
        (JsonField("rows[0].total", 1, tolerance=0.009), "fail"),
        (JsonField("n", 100), "fail"),
        (JsonField("n", 110, tolerance=0.1, relative=True), "pass"),
        (JsonField("n", 110, tolerance=0.1), "fail"),
        (JsonField("paid", 1), "fail"),
        (JsonField("paid", 1, tolerance=1), "fail"),
        (JsonField("no", None), "pass"),
        (JsonField("absent", None), "fail"),
        (JsonField("absent", 1, optional=True), "skip"),
        (JsonField("day", datetime.date(2025, 3, 2), date_formats=["DD/MM/YYYY"]), "pass"),
        (JsonField("day", "02-MAR-2025", date_formats=[]), "fail"),
        (JsonField("day", "03-FEB-2025", date_formats=[]), "pass"),
    ],
)
def test_fields_compare_as_json_numbers_or_dates(make_outcome, assertion, status):
    assert assertion.check(make_outcome(INVOICE)).status == status


def test_a_wrong_field_shows_its_value(make_outcome):
    assert (
        JsonField("n", 5, path="a.json").check(make_outcome(wrote={"a.json": '{"n": "five"}'})).evidence
        == 'n is "five"'
    )
    assert JsonField("n", 5, optional=True).check(make_outcome("Sorry.")).status == "fail"


@pytest.mark.parametrize("how", [{"tolerance": 1}, {"date_formats": []}])
def test_an_expectation_that_nothing_could_meet_is_refused(how):
    with pytest.raises(SkillEvalError):
        JsonField("a", "soon", **how)
