"""What a system and its measures say of themselves."""

from pathlib import Path

import pytest

import jaxrel
from jaxrel.chain import Chain

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("pumps", ["vacation_standby", "life=90", "wear.mean", "continuous time", "3650"]),
        ("k_out_of_n", ["discrete time"]),
        ("gas_plant", ["components", "export_pumps (3)"]),
    ],
)
def test_a_system_says_what_it_holds_and_builds_no_chain(name, words, monkeypatch):
    system = jaxrel.load(CONFIGS / f"{name}.toml")
    monkeypatch.setattr(Chain, "__init__", lambda *_, **__: pytest.fail("a chain was built"))
    assert all(word in text for word in words for text in (repr(system), system._repr_html_()))


def test_a_system_tells_its_states_once_they_are_counted_or_that_it_has_none():
    system = jaxrel.load(CONFIGS / "pumps.toml")
    assert f"{system.states} states" in repr(system)
    assert "simulated" in repr(jaxrel.load(CONFIGS / "three_pumps.toml", {"solver": "simulation"}))


def test_measures_are_listed_escaped_and_cut():
    events = ["<script>x</script>", "bell\a", *(f"e{n}" for n in range(48))]
    transitions = [{"from": f"s{n}", "to": f"s{(n + 1) % 50}", "rate": 1, "event": events[n]} for n in range(50)]
    measures = jaxrel.load({"model": "table", "transitions": transitions, "up": ["s1"]}).measures
    text, page = repr(measures), measures._repr_html_()
    assert "<script>x</script>_rate" in text and "\a" not in text and "state.* (50)" in text
    assert "e47_rate" not in text and f"and {len(measures.stationary) - 49 - 40} more" in text
    assert "&lt;script&gt;x" in page and "<script>" not in page and "mean_time_to_failure" in page
