"""Expressions, conditions and `--set` values, against Python's own arithmetic."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.evaluation import parse_assignment, parse_condition, parse_expression

VALUES = {"a": 1.5, "b": 0.25, "policy.units": 3, "vacation": "exp", "policy.preventive": True}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=250)

formulas = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5", "3e-1", ".75", "1_0.0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", " - ", "*", " / ", "**"]), inner).map("".join),
        st.tuples(st.sampled_from(["-{}", "+{}", "({})", "exp({})", "log( {} )", "sqrt({})"]), inner).map(
            lambda pair: pair[0].format(pair[1])
        ),
    ),
    max_leaves=8,
)
conditions = st.recursive(
    st.tuples(
        *[st.sampled_from(["a", "b", "1.5", "a * b"]), st.sampled_from(["<", "<=", "==", "!=", ">", ">="])] * 2
    ).map(lambda parts: " ".join([*parts, "1"])),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" and ", " or "]), inner).map("".join),
        inner.map("not {}".format),
        inner.map("({})".format),
    ),
    max_leaves=5,
)
TOKENS = [*"+-*/()<>=!,.[]@'\"`_ \n\0é²", "**", "a", "b", "vacation", "1", "0", "9e999", "exp", "and", "not", "true"]


@seeded
@given(formulas)
def test_arithmetic_is_pythons(text):
    found = parse_expression(text).evaluate(VALUES)
    assert isinstance(found, float)
    try:
        wanted = eval(text, {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, **VALUES})
    except (ArithmeticError, ValueError, TypeError):
        return
    if isinstance(wanted, float) and abs(wanted) < 1e6:
        assert found == pytest.approx(wanted, rel=1e-9, abs=1e-12)


@seeded
@given(conditions)
def test_logic_is_pythons(text):
    assert parse_condition(text).evaluate(VALUES) == eval(text, dict(VALUES))


@seeded
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)))
def test_any_text_gives_a_value_or_a_config_error(text):
    with contextlib.suppress(ConfigError):
        assert isinstance(parse_expression(text).evaluate(VALUES), float)
    with contextlib.suppress(ConfigError):
        assert parse_condition(text).evaluate(VALUES) in (True, False)
    with contextlib.suppress(ConfigError):
        assert parse_assignment(f"a={text}")[0] == "a"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "the functions are exp, log and sqrt"),
        ("a.__class__", "is unknown"),
        ("(lambda: 1)()", "unexpected ':'"),
        ("[a for a in b]", r"unexpected '\['"),
        ("'x' * 9", "quoted text"),
        ("a if b else 1", "unexpected 'if'"),
        ("a < b", "a number is needed"),
        ("a ^ 2", r"use \*\*"),
        ("0,5", "use a decimal point"),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("aa + 1", "did you mean 'a'"),
        ("vacation + 1", "is text, not a number"),
        ("", "ends too soon"),
        ("1e999", "too large"),
        pytest.param("(" * 1000 + "1" + ")" * 1000, "nested more than", id="brackets"),
        pytest.param("-" * 1000 + "1", "nested more than", id="signs"),
        pytest.param("2**" * 1000 + "2", "nested more than", id="powers"),
        pytest.param("1+" * 10**5 + "1", "longer than", id="long"),
    ],
)
def test_what_is_not_arithmetic_is_refused(text, cause):
    with pytest.raises(ConfigError, match=f"^the.key: .*{cause}"):
        parse_expression(text, "the.key").evaluate(VALUES)


def test_a_tower_of_powers_overflows_at_once():
    assert parse_expression("9**9**9**9**9").evaluate({}) == math.inf


def test_a_long_sum_needs_no_deep_recursion():
    assert parse_expression("+".join(["a"] * 1999)).evaluate(VALUES) == 1999 * 1.5


def test_conditions_take_columns_text_and_flags():
    columns = {"policy.units": np.array([2, 3, 4]), "vacation": np.array(["exp", "two", "exp"], object), "on": True}
    condition = parse_condition("2 < policy.units and vacation == 'exp' and on")
    assert condition.evaluate(columns).tolist() == [False, False, True]


def test_margins_are_positive_where_a_constraint_holds():
    margins = parse_condition("0.8 <= availability <= 0.9 and profit@1000 > 5").margins()
    found = [margin.evaluate({"availability": 0.82, "profit@1000": 4.0}) for margin in margins]
    assert found == pytest.approx([0.02, 0.08, -1])


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("policy.units=3", "policy.units", 3),
        (" a = 1e-3 ", "a", 0.001),
        ("policy.preventive=false", "policy.preventive", False),
        ("repair.matrix[1,2]=0.5", "repair.matrix[1,2]", 0.5),
        ("economics.wear=[1, 2]", "economics.wear", [1, 2]),
        ('repair={family="exponential", mean=2}', "repair", {"family": "exponential", "mean": 2}),
        ('wear.family="erlang"', "wear.family", "erlang"),
        ("wear.family=erlang", "wear.family", "erlang"),
        ("sweep.where=a >= 2*b", "sweep.where", "a >= 2*b"),
    ],
)
def test_set_takes_toml_values_and_what_a_shell_leaves_of_them(text, name, value):
    assert parse_assignment(text) == (name, value)


@pytest.mark.parametrize("text", ["a", "=3", "a=", "a=[1,", "a=1\nb=2", "a=" + "[" * 5000], ids=lambda text: text[:8])
def test_a_malformed_set_is_refused(text):
    with pytest.raises(ConfigError, match=r"^--set "):
        parse_assignment(text)
