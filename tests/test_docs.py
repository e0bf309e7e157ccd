"""The examples in the README and the docs run as printed, and their links lead somewhere. See doc_pages.py."""

import re
import shutil
from pathlib import Path

import pytest
from doc_pages import FENCE, appears, run_page

from jaxrel.core.errors import ConfigError

ROOT = Path(__file__).parent.parent
PAGES = [str(path.relative_to(ROOT)) for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for folder in ("configs", "sweeps"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, checkout):
    run_page((ROOT / page).read_text("utf-8"), page)


def test_the_tutorial_shows_the_shipped_example():
    assert (ROOT / "configs/three_pumps.toml").read_text("utf-8") in (ROOT / "docs/tutorial.md").read_text("utf-8")


def prose(path):
    return FENCE.sub("", path.read_text("utf-8"))


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    path = ROOT / page
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(path))):
        if not re.match(r"\w+:", link):
            file, _, anchor = link.partition("#")
            target = path.parent / file if file else path
            assert target.exists(), link
            assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ("availability 0.8235", True),
        ("availability   0.82346", True),
        ("availability 0.8234", False),
        ("availability 0.8235 ... 1e-05", True),
        ("profit 8.2", False),
        ("profit -8.2", True),
        ("23459", False),
        ("reliability 0.8235", False),
    ],
)
def test_shown_output_is_compared_to_the_digits_shown(line, found):
    assert appears(line, "  availability  0.823459  1.02e-05\nprofit -8.2019\n") is found


@pytest.mark.parametrize(
    ("example", "error"),
    [
        ("```python\n1 / 0\n```", ZeroDivisionError),
        ("```python\n>>> 1 + 1\n3\n```", AssertionError),
        ("```console\n$ jaxrel example nothing\n```", AssertionError),
        ("```console\n$ jaxrel --version\nsomething else\n```", AssertionError),
        ('```toml\nmodel = "nothing"\n```', ConfigError),
        ("```sh\njaxrel sweep --wrong\n```", SystemExit),
    ],
)
def test_a_wrong_example_is_caught(example, error):
    with pytest.raises(error):
        run_page(example, "page")
