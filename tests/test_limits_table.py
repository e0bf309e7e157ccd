"""The docs' table of limits and `jaxrel.core.limits` say the same."""

import re
from pathlib import Path

from jaxrel.core import limits

ROOT = Path(__file__).parent.parent
ROW = re.compile(r"^\|.*\| ([0-9.,e]+)( [MG]B)? \| `(MAX_\w+)` \|$", re.MULTILINE)
UNITS = {"": 1, " MB": 10**6, " GB": 10**9}
LIMITS = {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}


def test_one_table_has_every_limit_once_with_its_value():
    tables = [ROW.findall(page.read_text(encoding="utf-8")) for page in (ROOT / "docs").rglob("*.md")]
    (rows,) = filter(None, tables)
    stated = [(name, float(number.replace(",", "")) * UNITS[unit]) for number, unit, name in rows]
    assert sorted(stated) == sorted(LIMITS.items())


def test_every_limit_is_in_use():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / "jaxrel").rglob("*.py") if path.name != "limits.py"]
    assert set(LIMITS) <= set(re.findall(r"MAX_\w+", "".join(sources)))
