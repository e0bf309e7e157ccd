"""What each part of the language means, and what is refused."""

import io
import sys

import numpy as np
import pytest
from prism_tools import config_of, dense, structure_of

import jaxrel
from jaxrel import ConfigError
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.formats.prism import exploration


def module(commands, before="", after="", kind="ctmc"):
    """The commands are in line 4, and `after` is in line 6."""
    return f"{kind}\n{before}\nmodule m x : [0..2];\n{commands}\nendmodule\n{after}\n"


VALUES = {
    "1 + 2 * 3 - 4 - 1": 2,
    "22 / 8 * 2": 5.5,
    "2 * 3 ^ 2": 18,
    "(2 ^ 3) ^ 2 + 2 ^ (3 ^ 2)": 576,
    "max(1) + min(x + 2) + func(max, 0.5)": 3.5,
    "(-2) ^ 2 + 2.0 ^ -1": 4.5,
    "round(-1.5) + round(2.5) + floor(-0.5) + ceil(0.1)": 2,
    "mod(-1, 3) + func(max, 1, 5, 2) + pow(9, 0.5)": 10,
    "log(8, 2) + .5 + 1e1": 13.5,
    "!1 = 2 ? 1 : 2": 1,
    "true | false & false ? 1 : 2": 1,
    "false <=> false | true ? 1 : 2": 2,
    "false => false <=> false ? 1 : 2": 1,
    "false => false => false ? 1 : 2": 1,
    "(false => false) => false ? 1 : 2": 2,
    "true => false => true => false ? 1 : 2": 1,
    "true => true => false ? 1 : 2": 2,
    "1 < 2 = true ? 1 : 2": 1,
    "false ? 1 : false ? 2 : true ? 3 : 4": 3,
    "x = 0 | mod(1, x) = 0 ? 1 : mod(1, x)": 1,
    " + ".join(["1"] * 3000): 3000,
    "".join(f"x = {n} ? {n} : " for n in range(1, 1000)) + "7": 7,
}


@pytest.mark.parametrize("text", VALUES, ids=lambda text: text[:40])
def test_a_guard_and_a_rate_give_an_expression_its_value(text, tmp_path):
    value = VALUES[text]
    guard = f"x = 0 & ({text}) > {value - 1e-9} & ({text}) < {value + 1e-9}"
    moves, _ = dense(structure_of(tmp_path, module(f"[] {guard} -> {text} : (x'=1);")))
    np.testing.assert_allclose(moves, [[0, value], [0, 0]])


def test_old_spellings_and_constants_in_any_order(tmp_path):
    before = "rate r = p * n; prob p = half; formula half = 1 / n + 0.25; const n = 4; const bool on = n > 1;"
    structure = structure_of(tmp_path, module("[] on & x = 0 -> r : (x'=1);", before, kind="stochastic"))
    assert dense(structure)[0][0, 1] == 2
    assert structure_of(tmp_path, module("", kind="probabilistic")).chain.discrete


def test_a_renaming_is_simultaneous_and_reaches_inside_formulas(tmp_path):
    text = """ctmc const double slow = 1; const double fast = 5; formula behind = x <= y & x < 1;
    module a x : [0..1]; [go] behind -> slow : (x'=x+1); endmodule
    module b = a [x=y, y=x, slow=fast, go=run] endmodule
    rewards [run] true : 1; endrewards  rewards true : x + 2 * y; endrewards"""
    moves, gauges = dense(structure_of(tmp_path, text))
    assert gauges["reward.default2"].tolist() == [0, 1, 2, 3]
    assert moves.tolist() == [[0, 1, 5, 0], [0, 0, 0, 5], [0, 0, 0, 1], [0, 0, 0, 0]]
    assert gauges["reward.default"].tolist() == [5, 5, 0, 0]
    assert gauges["label.deadlock"].tolist() == [0, 0, 0, 1]


def test_a_rate_of_0_makes_no_move_even_out_of_range(tmp_path):
    text = """ctmc const double mu = 2; const double servers = 1.5;
    module a x : [0..2] init 2; [leave] true -> (x'=x-1); [] true -> mu * min(x, servers) : (x'=x-1); endmodule
    module b [leave] true -> mu * x : true; endmodule"""
    structure = structure_of(tmp_path, text)
    assert dense(structure)[0].tolist() == [[0, 7, 0], [0, 0, 4], [0, 0, 0]]
    assert dense(structure, mu=1, servers=3)[0].tolist() == [[0, 4, 0], [0, 0, 2], [0, 0, 0]]


def test_chances_that_miss_by_rounding_are_mended(tmp_path):
    commands = "[] x=0 -> 0.333333 : (x'=1) + 0.666666 : (x'=2); [] x=1 -> p : true + q : (x'=0) + 1-p-q : (x'=2);"
    structure = structure_of(tmp_path, module(commands, "prob p = 0.9; prob q = 0.1;", kind="dtmc"))
    for symbols in ({}, {"p": 0.9, "q": 0.1}):
        np.testing.assert_allclose(dense(structure, **symbols)[0][:2], [[0, 1 / 3, 2 / 3], [0.1, 0, 0]], rtol=1e-14)


def test_several_initial_states_need_a_start(tmp_path):
    wide = " ".join(f"v{n} : [0..1000];" for n in range(20))
    zeros = " & ".join(f"v{n} = 0" for n in range(20))
    text = module(f"{wide} [] x = 2 -> (x'=0);", after=f"init ({zeros} & x = 1) | !(x < 2 | !({zeros})) endinit")
    with pytest.raises(ConfigError, match=r"start: .* has 2 initial states"):
        jaxrel.load(config_of(tmp_path, text))
    assert dense(structure_of(tmp_path, text, start="uniform"))[1]["label.init"].tolist() == [1, 1, 0]


def test_states_are_numbered_breadth_first_past_the_first_buffers(tmp_path):
    text = """ctmc module m x : int; y : [-100000..100000] init 0; z : int init -7;
    [] x + y < 150 -> 1 : (x'=x+1) + 2 : (y'=y+1) & (z'=z-1); endmodule"""
    chain = structure_of(tmp_path, text + ' rewards "depth" true : x - z - 7; endrewards').chain
    depths = chain.gauges["reward.depth"][0].factors[-1].dense()[:, 0]
    assert depths.tolist() == [depth for depth in range(151) for _ in range(depth + 1)]


REFUSED = [
    (module("", kind="mdp"), 1, "the model type is mdp"),
    (module("c : clock;", kind="pta"), 1, "the model type is pta"),
    (module("", kind=""), 1, "no model type"),
    (module("", "dtmc"), 2, "the model type is given twice"),
    (module("", after="system m endsystem"), 6, "system ... endsystem is not supported"),
    (module("[] true -> (x'=x+1);"), 4, "x would become 3, which is out of its range [0..2], in the state (x=2)"),
    (module("y : [1..2] init 3;"), 4, "the initial value of y is 3"),
    (module("y : [2..1];"), 4, "the range of y is empty"),
    (module("y : [0..x];"), 4, "must be constant"),
    (module("y : double;"), 4, "must have a range"),
    (module("[] true -> 0.5 : true + 0.4 : (x'=1);", kind="dtmc"), 4, "must sum to 1, but sum to 0.9"),
    (module("[] true -> 0 : true;", kind="dtmc"), 4, "must sum to 1, but sum to 0"),
    (module("[] true -> 1.5 : true + -0.5 : (x'=1);", kind="dtmc"), 4, "not negative, but is -0.5"),
    (module("[] x < 2 -> 0.5 - x : (x'=x+1);"), 4, "not negative, but is -0.5 in the state (x=1)"),
    (module("[] true -> 1 / x : true;"), 4, "but is inf"),
    (module("[] mod(1, x) = 0 -> true;"), 4, "the divisor of mod must be positive"),
    (module("[] true -> (x'=floor(1 / x));"), 4, "not finite"),
    (module("[] x -> true;"), 4, "type error: a guard must be true or false"),
    (module("[] true -> (x'=x / 2);"), 4, "type error: the new value of x must be an integer"),
    (module("[] x = true -> true;"), 4, "type error"),
    (module("", "const n = 0.5;"), 2, "type error"),
    (module("[] xx = 0 -> true;"), 4, "unknown name xx; did you mean 'x'?"),
    (module("[] sin(x) = 0 -> true;"), 4, "unknown function sin"),
    (module("[] pow(x) = 0 -> true;"), 4, "pow takes 2 arguments"),
    (module("[] -x^2 = 0 -> true;"), 4, "write (-a)^b or -(a^b)"),
    (module("[] x^2^3 = 0 -> true;"), 4, "write (a^b)^c or a^(b^c)"),
    (module("[] max(true) -> true;"), 4, "an operand of max must be a number"),
    (module("[] true -> [0.1, 0.2] : true + [0.8, 0.9] : (x'=1);", kind="dtmc"), 4, "intervals of probabilities"),
    (module("[] true -> 0.5 : true + [min(p, q), 1] : (x'=1);", kind="dtmc"), 4, "intervals of probabilities"),
    (module("", "const double rate = 1;"), 2, "'rate', which is a reserved word"),
    (module("", "const prob = 1;"), 2, "'prob', which is a reserved word"),
    (module("init : bool;"), 4, "'init', which is a reserved word"),
    (module("[label] true -> true;"), 4, "'label', which is a reserved word"),
    (module("", "formula f = c; const c = f;"), 2, "is defined by itself"),
    (module("", "const x = 1;"), 3, "x is already declared in line 2"),
    (module("", "const n;"), 2, "leaves n undefined"),
    (module("[] true -> (x'=0) & (x'=1);"), 4, "set twice"),
    (module("", after="module n [] true -> (x'=0); endmodule"), 6, "cannot change x"),
    (module("[a] true -> (g'=true);", "global g : bool;", "module n = m [x=y] endmodule"), 4, "both change the global"),
    (module("", after="module n = m [a=b] endmodule"), 6, "must rename the variable x"),
    (module("", after="module n = n [x=y] endmodule"), 6, "a renaming of itself"),
    (module("", after='label "init" = true;'), 6, "built in"),
    (module("", after="rewards [go] true : 1; endrewards"), 6, "no command has the action go"),
    (module("", after="rewards true : 1 / x; endrewards"), 6, "a reward is inf"),
    (module("", after="init x > 2 endinit"), 6, "no state satisfies"),
    (module("[] true -> (x'=0)"), 5, "unexpected 'endmodule'"),
    (module("[] x ≥ 0 -> true;"), 4, "unexpected character '≥'"),
    (module(f"[] {'!' * 5000} true -> true;"), 4, "nested more than"),
    (module("", "formula f0 = 1;" + "".join(f"formula f{n + 1} = f{n} + f{n};" for n in range(60))), 2, "terms"),
]


@pytest.mark.parametrize(("text", "line", "cause"), REFUSED, ids=[cause for _, _, cause in REFUSED])
def test_a_fault_is_refused_with_its_line_and_cause(text, line, cause, tmp_path):
    with pytest.raises(ConfigError) as raised:
        jaxrel.load(config_of(tmp_path, text))
    assert f"m.prism, line {line}" in str(raised.value)
    assert cause in str(raised.value)


@pytest.mark.parametrize("wrap", ["({} + a)", "min(a, {})", "(x = 1 ? {} : a)", "-{}"])
def test_the_deepest_expression_allowed_is_read(wrap, tmp_path):
    rate = "(a * x)"
    for _ in range(limits.MAX_PRISM_DEPTH - 4):
        rate = wrap.format(rate)
    structure = structure_of(tmp_path, module(f"y : bool; [] !y -> {rate} + a : (y'=true);", "rate a = 1;"))
    assert dense(structure, a=2)[0][0, 1] == 2 * dense(structure)[0][0, 1] > 0


def test_a_model_past_a_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STATES", 10_000)
    monkeypatch.setattr(limits, "MAX_FORMED_ENTRIES", 100_000)
    with pytest.raises(LimitError, match="more than 10,000 states"):
        jaxrel.load(config_of(tmp_path, module("n : int; [] true -> (n'=n+1);")))
    with pytest.raises(LimitError, match="more than 10,000 states"):
        jaxrel.load(config_of(tmp_path, module("n : [0..99999];", after="init true endinit")))
    copies = "".join(f"module m{n} = m [x=x{n}] endmodule " for n in range(80))
    with pytest.raises(LimitError, match="more than 100,000 transitions"):
        jaxrel.load(config_of(tmp_path, module("[a] true -> 1 : (x'=0) + 1 : (x'=1);", after=copies)))


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_only_on_a_terminal(terminal, tmp_path, monkeypatch):
    monkeypatch.setattr(exploration, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})())
    jaxrel.load(config_of(tmp_path, module("n : [0..9999]; [] n < 9999 -> (n'=n+1);")))
    assert ("exploring" in sys.stderr.getvalue()) is terminal
