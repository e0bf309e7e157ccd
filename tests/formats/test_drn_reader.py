"""Reading DRN files, against chains with closed forms."""

import contextlib
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel
from jaxrel.config import Attachment, load_config
from jaxrel.core.errors import ConfigError
from jaxrel.formats.drn import read_drn

MACHINE = """\
// One machine that fails at rate 0.25 and is mended at rate 2.
@type: CTMC
@value_type: double
@parameters

@reward_models
power visits
@nr_states
2
@nr_choices
2
@model
state 0 !1.25 [3, 0] init "x < 1" up
//[x=0]
	action 0 [0, 1]
		0 : 1
		1 : 1/4
state 1 !2.00000015 [-1, 0] broken
	action mend [0, 0]
		0 : 2
		1 : 1.5e-07
"""


def drn(kind, rows, **labels):
    """A file with these rows of {target: value}. It starts in state 0."""
    lines = [f"@type: {kind}", "@nr_states", str(len(rows)), "@model"]
    for state, row in enumerate(rows):
        names = [name for name, states in {"init": [0], **labels}.items() if state in states]
        lines += [f"state {state} {' '.join(names)}", "action 0", *(f"{to} : {value}" for to, value in row.items())]
    return "\n".join(lines) + "\n"


def parsed(text):
    return read_drn(Attachment("chain.drn", text.encode() if isinstance(text, str) else text))


@pytest.fixture
def config(tmp_path):
    def saved(text, **keys):
        (tmp_path / "chain.drn").write_text(text)
        return {"model": "drn", "file": tmp_path / "chain.drn", **keys}

    return saved


@pytest.mark.parametrize("keys", [{"up": "up"}, {"down": "broken"}])
def test_labels_and_rewards_are_gauges(config, keys):
    system = jaxrel.load(config(MACHINE, **keys))
    wanted = {
        "availability": 8 / 9,
        "label.x < 1": 8 / 9,
        "label.broken": 1 / 9,
        "reward.power": 23 / 9,
        "reward.visits": 1.25 * 8 / 9,  # earned at every jump, also at one that stays put
        "mean_time_to_failure": 4,
    }
    assert system.stationary(measures=list(wanted)) == pytest.approx(wanted, rel=1e-13)
    found = system.transient(times=[0.5], measures=["availability", "reliability"])
    assert found["availability"] == pytest.approx([(8 + np.exp(-2.25 * 0.5)) / 9], abs=1e-9)
    assert found["reliability"] == pytest.approx([np.exp(-0.125)], abs=1e-9)


def test_a_periodic_chain(config):
    system = jaxrel.load(config(drn("DTMC", [{1: 1}, {2: 1}, {0: 1}], last=[2]), down="last"))
    found = system.stationary()
    assert (found["availability"], found["mean_time_to_failure"]) == pytest.approx((2 / 3, 2))
    steps = system.transient(times=[0, 2, 1001, 1002], measures=["label.last"])["label.last"]
    assert steps == pytest.approx([0, 1, 1, 0], abs=1e-9)


def test_a_reducible_chain_ends_in_each_class_by_its_chance(config):
    rows = [{1: 1e-30, 3: 1}, {2: 1}, {1: 3}, {3: 1}, {0: 1}]
    found = jaxrel.load(config(drn("CTMC", rows, rare=[2], unreached=[4]))).stationary()
    assert found["label.rare"] == pytest.approx(0.25e-30, rel=1e-12, abs=0)
    assert (found["label.unreached"], found["label.init"]) == (0, 0)


def test_a_nearly_decomposable_chain(config):
    rows = [{0: 0.5, 1: 0.5}, {0: 0.5, 1: 0.5, 2: 1e-20}, {1: 3e-20, 2: 0.5, 3: 0.5}, {2: 0.5, 3: 0.5}]
    found = jaxrel.load(config(drn("DTMC", rows, far=[2, 3]))).stationary()
    assert found["label.far"] == pytest.approx(0.25, rel=1e-13)


def test_rates_come_from_the_moves_and_not_from_the_rounded_exit_rate():
    chain = parsed(MACHINE.replace("!1.25", "!1.3"))
    assert chain.values.tolist() == [1, 0.25, 2, 1.5e-7]
    assert chain.rewards["visits"].tolist() == [1.25, 0]


@pytest.mark.parametrize(
    "content", [MACHINE.replace("\n", "\r\n"), MACHINE.encode("utf-16"), MACHINE.rstrip()], ids=range(3)
)
def test_a_file_that_an_editor_saved(content):
    assert parsed(content).values.tolist() == parsed(MACHINE).values.tolist()


@pytest.mark.parametrize(
    "text", [MACHINE, drn("DTMC", [{1: 1}, {0: 0.6666666667, 1: 0.3333333333}])[:-3]], ids=["CTMC", "DTMC"]
)
def test_a_file_cut_anywhere_is_refused(text):
    for length in range(len(text.rstrip())):
        with pytest.raises(ConfigError, match=r"truncated|not a DRN file"):
            parsed(text[:length])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("CTMC", "MDP", "only CTMC and DTMC are supported"),
        ("CTMC", "Markov Automaton", "only CTMC and DTMC are supported"),
        ("CTMC", "DTMC", "probabilities of state 1 sum to 2"),
        ("@parameters\n", "@parameters\np q", "parametric models are not supported"),
        ("double", "parametric", "parametric models are not supported"),
        ("double", "double-interval", "interval models are not supported"),
        ("1/4", "(1-p)/4", "line 17: .*parametric"),
        ("1/4", "-0.25", "line 17: .*must not be negative"),
        ("1/4", "nan", "line 17: .*not a finite number"),
        ("1 : 1/4", "2 : 1/4", "line 17: a move to state 2"),
        ("\t\t1 : 1/4", "action 1\n1 : 1/4", "line 17: a second action"),
        ("state 1", "state 0", "where state 1 is due"),
        ("[3, 0]", "[3]", "1 rewards for 2 reward models"),
        ("@nr_states\n2", "@nr_states\n3", "truncated"),
        ("@nr_states\n2", "@nr_states\n1000000000000", "1,000,000,000,000 states, and the limit"),
        ("!1.25", "!12.5", "state 0 sum to 1.25, not its exit rate 12.5"),
        ("!1.25", "!0", "not its exit rate 0"),
        ("!2.00000015", "!0.2", "not its exit rate 0.2"),
        ("@parameters\n", "@placeholders\n$0 : 1-p\n", "parametric"),
        (" init", "", "label 'init'"),
        ("broken", "broken init", "2 initial states"),
        ("// One", "ctmc module", "not a DRN file"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(config, old, new, cause):
    with pytest.raises(ConfigError, match=cause):
        load_config(config(MACHINE.replace(old, new)))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"down": "brokn"}, "^down: .*did you mean 'broken'"),
        ({"up": "up", "down": "broken"}, "not both"),
        ({"file": "gone.drn"}, "^file: cannot read"),
    ],
)
def test_bad_keys(config, keys, cause):
    with pytest.raises(ConfigError, match=cause):
        load_config(config(MACHINE, **keys))


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(MACHINE.encode()),
        lzma.compress(MACHINE.encode()),
        MACHINE.replace("1/4", "$0")
        .replace("[3,", "[$1,")
        .replace("@reward_m", "@placeholders\n$0 : 1/4\n$1 : 3\n@reward_m"),
        MACHINE.replace("\taction mend [0, 0]\n", ""),
    ],
    ids=["gz", "xz", "placeholders", "no action"],
)
def test_other_forms_that_storm_reads(content):
    chain = parsed(content)
    assert (chain.values.tolist(), chain.rewards["power"].tolist()) == ([1, 0.25, 2, 1.5e-7], [3, -1])


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_a_packed_file_that_is_cut_or_too_large(pack, monkeypatch):
    with pytest.raises(ConfigError, match="truncated"):
        parsed(pack(MACHINE.encode())[:-20])
    monkeypatch.setattr("jaxrel.core.limits.MAX_FILE_BYTES", 100)
    with pytest.raises(ConfigError, match="unpacked, is larger"):
        parsed(pack(b"//\n" + MACHINE.encode()))


@pytest.mark.parametrize(
    ("names", "order"),
    [(" visits ", ["default", "visits"]), ("power  ", ["power", "default"]), ("power", ["power", "default"])],
)
def test_a_reward_model_without_a_name_beside_another(names, order):
    rewards = parsed(MACHINE.replace("power visits", names)).rewards
    assert [rewards[name].tolist() for name in order] == [[3, -1], [1.25, 0]]


def test_a_rare_chance_is_judged_by_its_own_size():
    with pytest.raises(ConfigError, match=r"state 0 .* rare moves"):
        parsed(drn("DTMC", [{0: 0.999999999, 1: 1e-10}, {0: 1}]))
    for rounded in ({0: 1, 1: 1.42857e-7}, {0: 0.999999, 1: 1.42857e-6}):
        assert parsed(drn("DTMC", [rounded, {0: 1}])).values[1] == pytest.approx(rounded[1], rel=1e-6)


def test_a_dtmc_counts_time_in_steps(config):
    with pytest.raises(ConfigError, match="whole number of steps"):
        load_config(config(drn("DTMC", [{0: 1}]), transient={"times": [0.5]}))


def test_several_initial_states_may_be_equally_likely(config):
    system = jaxrel.load(config(drn("CTMC", [{0: 1}, {1: 1}], init=[0, 1], first=[0]), start="uniform"))
    assert system.stationary()["label.first"] == pytest.approx(0.5)


PIECES = [
    "",
    *'\n []!:",/@-0179e²',
    "state ",
    "action ",
    "1e999",
    "1e308",
    "1e-320",
    "9" * 40,
    "0/0",
    "init",
    "$0",
    "//",
]


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(st.lists(st.tuples(st.integers(60, len(MACHINE)), st.integers(0, 6), st.sampled_from(PIECES)), max_size=3))
def test_a_damaged_file_gives_a_sound_chain_or_a_config_error(edits):
    text = MACHINE
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    with contextlib.suppress(ConfigError):
        chain = parsed(text)
        assert (chain.values >= 0).all()
        assert (chain.targets < chain.size).all()
        assert all(np.isfinite(values).all() for values in (chain.values, *chain.rewards.values()))
