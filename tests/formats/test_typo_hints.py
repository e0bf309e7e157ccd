"""A value that is spelt as in Python or a spreadsheet is refused with its mend."""

import re

import pytest
from config_samples import plant

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.evaluation import parse_assignment
from jaxrel.formats.text import read_toml

LINES = {
    "preventive = False": "write false",
    "log = { from = 1, to = 2, log = TRUE }": "write true",
    "flags = [true, False]": "write false",
    "share = 95%  # of all": "as a fraction, 0.95",
    "shares = [0.5, 12.5 %]": "as a fraction, 0.125",
    "share = 0,95": "decimal point, 0.95",
    "range = { from = 0,5, to = 2 }": "decimal point, 0.5",
    "cost = 15,000": "as 15000 or, if it is a fraction, 15.000",
    "cost = 1.250.000,5": "as 1250000.5",
    "cost = 15 000": "as 15000",
    "share = .95": "as 0.95",
    "life = 90 days": "as 90, with no unit",
    "family = erlang": 'in quotes: "erlang"',
    "mean = 2 * life": 'in quotes: "2 * life"',
    "units: 3": "write units = 3",
    "units = 3;": "take away the ;",
    "units = 3 // pumps": "begins with #",
    "units = None": "leave the key out",
    "family = “erlang”": "curly quotes",
    'file = "C:\\Users\\x.csv"': "Windows path",
}


@pytest.mark.parametrize("ending", ["", "\nlast = 1\n"])
@pytest.mark.parametrize("line", LINES)
def test_in_toml(tmp_path, line, ending):
    (tmp_path / "slip.toml").write_text(f"# the “best” one, from C:\\\nfirst = 1\n{line}{ending}", encoding="utf-8")
    with pytest.raises(ConfigError, match=re.escape(LINES[line])):
        read_toml(tmp_path / "slip.toml")


@pytest.mark.parametrize(
    ("assignment", "mend"),
    [("policy.preventive=False", "write false, in small letters"), ("a=95%", "0.95"), ("repair.mean=0,5", "0.5")],
)
def test_on_the_command_line(assignment, mend):
    with pytest.raises(ConfigError, match=re.escape(mend)):
        plant("", dict([parse_assignment(assignment)]))
