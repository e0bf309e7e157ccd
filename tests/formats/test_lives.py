"""Tables of lives as people save them, and as they get them wrong."""

import datetime

import numpy as np
import pandas as pd
import pytest
from config_samples import workbook

from jaxrel.core.errors import ConfigError
from jaxrel.formats.lives import lives_from_columns, read_lives

CLEAN = "time,failed\n12.5,1\n1300,0\n"
ROWS = [[12.5, 1300], [12.5, np.inf], [0, 0], [1, 1]]


def read(content):
    return read_lives(content.encode() if isinstance(content, str) else content, "lives.csv")


def rows(lives):
    return [column.tolist() for column in (lives.lower, lives.upper, lives.entry, lives.count)]


SAVED = {
    "clean": CLEAN,
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "european": "\ufeffTime [h];FAILED?\r\n12,5;yes\r\n1.300,0;No\r\n",
    "decimal commas": "time;failed\n12,5;F\n1300;s\n",
    "serial numbers": 'Pumps\n\nSerial,Time (h),Failed,Comment\n#1,12.5,TRUE,"seal, then shaft"\n#2,1300,FALSE\n',
    "an index": ",time,failed\n0,12.5,1.0\n1,1300,0.0\n",
    "numpy.savetxt": "# time failed\n1.25e+01 1.0e+00\n1.3e+03 0.0e+00\n",
    "censored": "time,censored\n12.5,0\n1300,1\n",
    "status": "time_h,Status\n12.5,Failed\n1300,Running\n",
    "intervals": "from,to\n12.5,12.5\n1300,\n",
    "intervals from R": "from,to,entry\n12.5,12.5,\n1300,NA,0\n",
    "intervals and status": "from,to,failed\n12.5,12.5,1\n1300,1300,0\n",
    "a count of 0": "time,failed,qty\n12.5,1,1\n99,1,0\n,,\n1300,0,1\n",
    "workbook": workbook(["Time", "Failed", "Seen"], [12.5, True, datetime.date(2024, 1, 2)], [1300, False]),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_same_lives_however_saved(name):
    assert rows(read(SAVED[name])) == ROWS


@pytest.mark.parametrize(
    "columns",
    [
        {"time": [12.5, 1300], "failed": [True, False]},
        {"From": ["12.5", 1300], "To": [12.5, None]},
        pd.DataFrame({"from": [12.5, 1300], "to": pd.array([12.5, None], "Float64"), "id": ["a", "b"]}),
        pd.DataFrame({"time": [12.5, 1300], "failed": pd.Categorical(["F", "S"])}, index=[7, 3]),
    ],
)
def test_columns_in_memory(columns):
    assert rows(lives_from_columns(columns)) == ROWS


def test_without_a_status_all_failed_and_a_note_says_so():
    lives = read("serial,time\nA1,4\nA2,9\n")
    assert lives.failures == 2
    assert "every row counts as a failure" in lives.notes[0]
    assert "'serial'" in lives.notes[1]


def test_the_unit_of_the_ages_is_kept():
    assert [read(f"{heading}\n4\n").unit for heading in ("Time [kWh]", "time_days", "time")] == ["kWh", "days", ""]


WRONG = [
    ("", "empty"),
    ("time,failed\n", "no rows"),
    ("Dauer,failed\n4,1\n", "no column 'time' among 'Dauer', 'failed'.*--column time=Dauer"),
    ("from\n4\n", "no column 'to'"),
    ("time,from,to\n4,1,5\n", "both time and from"),
    ("time [h],entry [d]\n4,1\n", "units differ"),
    ("time\n4\n-2\n-3\n", r"line 3: time is -2, but an age cannot be negative \(and so in 1 more row\)"),
    ("time\n4\n0\n", "line 3: a failure at the age 0"),
    ("time\n4\n1e999\n", "line 3: time is inf"),
    ("time,failed\n4,1\n,0\n", "line 3: no value for time"),
    ("time,failed\n4,1\n5,\n", "line 3: no value for failed"),
    ("time,failed\n4,1\n5,maybe\n", "line 3: failed is 'maybe', which is no known status"),
    ("time,failed\n4,1\n5,3\n", "line 3: failed is '3'.*count"),
    ("time,status\n4,1\n5,0\n", "line 2: .* could mean a failure or a survivor"),
    ("time,censored\n4,F\n5,T\n", "line 2: censored is 'F'"),
    ("time,faild\n4,1\n5,1\n", "'faild' may say which units failed"),
    ("time,delta\n4,1\n5,0\n", "'delta' may say"),
    ("time,Zustand\n4,defekt\n5,gut\n6,gut\n", "'Zustand' may say"),
    ("time,comment\n4,leak\n5,still running\n", "'comment' may say"),
    ("time,Cause\n4,leak\n5,\n", "'Cause' may say"),
    ("time,cuont\n4,10\n5,20\n", "did you mean 'count'"),
    ("time,failed,entry age\n4,1,2\n", "did you mean 'entry'"),
    ("unit,time\nA,4\nB,5\nTotal,9\n", "line 4: 'Total' is not a unit"),
    ("from,to\n4,3\n", "line 2: to is 3, which is before from, 4"),
    ("from,to\n,3\n", "line 2: no value for from"),
    ("from,to\n1,?\n", "line 2, to: '.' is not a number"),
    ("from,to,failed\n1,3,0\n", "line 2: the unit did not fail"),
    ("from,to,failed\n1,,1\n", "line 2: the unit failed, but to is empty"),
    ("time,entry\n4,5\n", "line 2: entry is 5, which is after time, 4"),
    ("time,count\n4,1.5\n", "line 2: count is 1.5"),
    ("time,count\n4,-1\n", "line 2: count is -1"),
    ("time,count\n4,0\n", "every count is 0"),
    ("time\n12 h\n", "line 2, time: '12 h' is not a number"),
    ("time;failed\n1.250;1\n", "ambiguous"),
    ("time\tfailed\n15.000\t1\n900\t1\n", "ambiguous"),
    ("time;failed\n#¡VALOR!;1\n900;1\n", "line 2, time: .* error value"),
    ("from,to\n4,#N/A\n", "line 2, to: .* error value"),
    ("time,failed\n4,F\n5,S\n\ntime,failed,count\n6,F,2\n", "line 2: this row is above the header"),
    ("time\n12:30:00\n", "clock time"),
    *((f"time,failed\n{date},1\n", "line 2.* is a date") for date in ("2024-03-01", "1.3.2024", "3/1/24", "1 Mar 24")),
    ("time\n20240301\n20231130\n20220102\n", "line 2.* is a date"),
    (workbook(["time"], [5], [datetime.datetime(2024, 3, 1)]), "line 3, time: .* is a date"),
]


@pytest.mark.parametrize(("content", "cause"), WRONG, ids=[cause for _, cause in WRONG])
def test_a_fault_is_named(content, cause):
    with pytest.raises(ConfigError, match=f"^lives.csv.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"time": [1, 2], "failed": [1]}, "differ in length"),
        ({"time": 5}, "one value for each row"),
        ({"time": []}, "no rows"),
        ({"time": [1, np.nan]}, "row 1: no value for time"),
        (pd.DataFrame({"time": pd.to_datetime(["2024-03-01"])}), "row 0, time: .* is a date"),
        (pd.DataFrame({"time": pd.to_timedelta([3], "D")}), "row 0, time: .* is not a number"),
    ],
)
def test_a_fault_in_memory_is_named(columns, cause):
    with pytest.raises(ConfigError, match=cause):
        lives_from_columns(columns)
