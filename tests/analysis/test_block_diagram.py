"""The block diagram in the report of a plant."""

import itertools
import random
import re
from xml.etree import ElementTree

import pytest

import jaxrel
from jaxrel.analysis.report.block_layout import BLOCK_HEIGHT, BLOCK_WIDTH, PAGE_WIDTH, lay_out
from jaxrel.models.components.diagram import Gate, Resolver, groups_in, is_up, logic

ODD = "<b>&$x"


def report(folder, **sweep):
    def part(mean):
        return {"life": {"family": "exponential", "mean": mean}, "repair": {"family": "exponential", "mean": 1}}

    config = {
        "model": "components",
        "up": f"at_least(2, a, b, '{ODD}') and (a or b)",
        "variables": {"count": 1},
        "group": {"a": part(9), "b": part(9), ODD: part(9) | {"units": "count"}},
        "sweep": {"grid": {"count": [1, 2]}} | sweep,
    }
    jaxrel.sweep(config, folder / "plant.h5", progress=False)
    with jaxrel.open_results(folder / "plant.h5") as results:
        results.report(folder / "plant.html")
    page = (folder / "plant.html").read_text()
    svg = ElementTree.fromstring(re.search("<svg.*</svg>", page, re.DOTALL)[0])
    return page, [[text.text for text in block.iter("text")] for block in svg.iter("g")]


def test_blocks_show_the_best_design(tmp_path):
    page, blocks = report(tmp_path)
    down = 0.1 * 0.1 + 2 * 0.1 * 0.9 * 0.01
    single, double = (f"{100 * both / down:.3g}%" for both in (0.1 * (1 - 0.9 * 0.99), 0.01 * (1 - 0.81)))
    a, b = ["a", "1 of 1", single], ["b", "1 of 1", single]
    assert blocks == [a, b, [ODD, "1 of 2", double], a, b]
    assert (ODD in page, ">2 of 3<" in page, page.count("stroke-dasharray")) == (False, True, 4)


def test_a_file_without_importance_says_so(tmp_path):
    page, blocks = report(tmp_path, measures=["availability"])
    assert "lacks the importance" in page
    assert [block[2] for block in blocks] == [None] * 5


def test_groups_are_ranked_by_criticality_and_by_lost_output(tmp_path):
    def part(mean, capacity):
        times = {"life": {"family": "exponential", "mean": mean}, "repair": {"family": "exponential", "mean": 1}}
        return times | {"capacity": capacity}

    config = {
        "model": "components",
        "output": "trains * c",
        "block": {"trains": "a + b"},
        "group": {"a": part(9, 1), "b": part(9, 3), "c": part(49, 1)},
        "sweep": {"grid": {"group.a.capacity": [0.5, 1]}},
    }
    jaxrel.sweep(config, tmp_path / "plant.h5", progress=False)
    with jaxrel.open_results(tmp_path / "plant.h5") as results:
        results.report(tmp_path / "plant.html")
    page = (tmp_path / "plant.html").read_text()

    def ranking(title):
        body = re.search(f"Groups by {title}<.*?<tbody>(.*?)</tbody>", page, re.DOTALL)[1]
        return [re.findall(">([^<]+)</td>", row)[:3:2] for row in body.split("</tr>")[:-1]]

    lost = 4 - 3.6 * 0.98
    regained = {"b": 0.3 * 0.98, "a": 0.1 * 0.98, "c": 3.6 * 0.02}
    assert ranking("share of lost output") == [[name, f"{100 * gain / lost:.3g}%"] for name, gain in regained.items()]
    assert ranking("criticality")[0] == ["c", f"{100 * 0.02 * 0.99 / (1 - 0.98 * 0.99):.3g}%"]
    assert ">trains</text>" in page


def test_a_named_block_is_framed_once_and_then_a_box():
    resolver = Resolver("abc", {"train": "min(a, 2 * b)"}, {})
    drawing = lay_out(logic(resolver.resolve("(train + c) and train", "up")))
    assert [name for _, name in drawing.blocks] == ["a", "b", "c", "train"]
    [((left, top), (width, height), name)] = drawing.frames
    inside = [left < x < left + width - BLOCK_WIDTH and top < y < top + height for (x, y), _ in drawing.blocks]
    assert (name, inside) == ("train", [True, True, False, False])


def random_tree(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice("abcdefgh")
    inputs = tuple(random_tree(rng, depth - 1) for _ in range(rng.randint(2, 5)))
    return Gate(rng.choice([1, len(inputs), len(inputs)]), inputs)


@pytest.mark.parametrize("seed", range(10))
def test_the_wires_say_what_the_expression_does(seed):
    rng = random.Random(seed)
    tree = random_tree(rng, 3)
    drawing = lay_out(tree)
    assert [name for _, name in drawing.blocks] == groups_in(tree)
    assert drawing.width <= PAGE_WIDTH
    for ((x, y), _), ((u, v), _) in itertools.combinations(drawing.blocks, 2):
        assert abs(x - u) >= BLOCK_WIDTH or abs(y - v) >= BLOCK_HEIGHT
    for down in (rng.sample("abcdefgh", count) for count in range(9)):
        through = [(x, y + BLOCK_HEIGHT / 2) for (x, y), name in drawing.blocks if name not in down]
        links = [((x, y), (x + BLOCK_WIDTH, y)) for x, y in through]
        links += [(wire[0], wire[-1]) for wire in drawing.wires]
        reached = {(0, drawing.entry)}
        while more := {end for start, end in links if start in reached} - reached:
            reached |= more
        assert ((drawing.width, drawing.exit) in reached) == is_up(tree, down)
