"""Tables of lives under the headings of other programs, with dates, and with columns that could mislead."""

import datetime
import json
import math
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from config_samples import workbook
from scipy import stats

import jaxrel
from jaxrel.cli import main
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError
from jaxrel.formats.lives import read_lives, reading_of

INF = math.inf


def read(table, **options):
    content = table.replace(" / ", "\n").encode() if isinstance(table, str) else table
    return read_lives(content, "lives.csv", reading_of(**options))


def rows(lives):
    return list(zip(lives.lower.tolist(), lives.upper.tolist(), lives.count.tolist(), strict=True))


SINGLE = [(5, 5, 1), (9, INF, 1)]
GROUPED = [(5, 5, 2), (9, INF, 7)]
INSPECTED = [(0, 1, 3), (1, 2, 4), (3, INF, 9)]
PLAIN = {
    "hours,event / 5,1 / 9,0": SINGLE,
    "miles,status / 5,Failure / 9,C": SINGLE,
    "km,mode,event / 5,seal,Failure / 9,Censored,Censored": SINGLE,
    "time,status / 5,Failed. / 9,Susp.": SINGLE,
    "T,E / 5,1 / 9,0": SINGLE,
    "duration,observed / 5,True / 9,False": SINGLE,
    '"","hours","failure" / "1",5,T / "2",9,F': SINGLE,
    "Time to Failure (h),Censor / 5,F / 9,C": SINGLE,
    "Kilometers,Kind / 5,Failed / 9,Right-censored": SINGLE,
    "time / 5 / 9+": SINGLE,
    "failures,right censored / 5,9": SINGLE,
    "time,failed,hours,side / 5,1,70,Left / 9,0,80,Right": SINGLE,
    "Unit,hours / Tested,20 /  / time,failed,note / 5,1 / 9,0": SINGLE,
    "Thousands of Cycles,Censoring Indicator,Count / 5,Failed,2 / 9,Censored,7": GROUPED,
    "Number in State,State F or S,State End Time (hr),Subset ID 1 / 2,F,5,A / 7,S,9,A": GROUPED,
    "event time,censoring code,number of events / 5,F,2 / 9,C,7": GROUPED,
    "time,failed,Freq / 5,1,2 / 9,0,7": GROUPED,
    "time,failed,censored / 5,2,0 / 9,0,7": GROUPED,
    "hours,failures,suspensions / 5,2, / 9,,7": GROUPED,
    "failures,number of failures,right censored,number of right censored / 5,2,9,7": GROUPED,
    "time,failed,Frequency (Hz),weight [kg] / 5,1,5,2 / 9,0,6,7": SINGLE,
    "lower,upper,n / NA,1,3 / 1,2,4 / 3,Inf,9": INSPECTED,
    "Years L,Years U,Status,Count / 0,1,Left,3 / 1,2,Interval,4 / 3,3,Right,9": INSPECTED,
    "from,to,type,count / 1,1,left,3 / 1,2,interval,4 / 3,,right,9": INSPECTED,
    "Number in State,Last Inspected,State F or S,State End Time / 3,0,F,1 / 4,1,F,2 / 9,2,S,3": INSPECTED,
    "hours,event,count / 4,Left,2 / 4,Right,7": [(0, 4, 2), (4, INF, 7)],
}


@pytest.mark.parametrize("table", PLAIN)
def test_plain_headings_are_read(table):
    lives = read(table)
    assert rows(lives) == PLAIN[table]
    assert not lives.warnings


# Each has options that its error must offer, and that then read it.
DOUBTFUL = [
    ("hours,status / 5,1 / 9,0", "--column failed=status", SINGLE),
    ("time,status / 5,2 / 9,1", "--column failed=status:2", SINGLE),
    ("time,event / 5,2 / 9,1", "--column failed=event:2", SINGLE),
    ("Time,Censor,Freq / 5,0,2 / 9,1,7", "--column censored=Censor", GROUPED),
    ("time,censored / 5,F / 9,T", "--column censored=censored", SINGLE),
    ("x,c,n / 5,0,2 / 9,1,7", "--column censored=c", GROUPED),
    ("x,c / 5,0 / 9,1 / 2,-1", "--column censored=c", [*SINGLE, (0, 2, 1)]),
    ("km,Failure Mode / 5,seal / 9,Censored", "--column censored='Failure Mode:censored'", SINGLE),
    ("time,cause / 5,leak / 9,", "--column censored=cause:", SINGLE),
    ("week,event,age / 5,1,30 / 9,0,41", "--column time=week", SINGLE),
    ("time,failed,weight / 5,1,2 / 9,0,7", "--column count=weight", GROUPED),
    ("time,failed,weight / 5,1,2 / 9,0,7", "--column ignore=weight", SINGLE),
    ("time,failed,No. of pumps / 5,1,2 / 9,0,7", "--column count='No. of pumps'", GROUPED),
    ("start,stop,event / 1,5,1 / 0,9,0", "--column entry=start --column time=stop", SINGLE),
    ("Start,End,Frequency / *,1,3 / 1,2,4 / 3,*,9", "--column from=Start --column to=End", INSPECTED),
    ("xl,xr,c,n / 1,1,-1,3 / 1,2,2,4 / 3,3,1,9", "--column censored=c", INSPECTED),
    ("time,failed,frequency / 5,1,50 / 9,0,60", "--column ignore=frequency", SINGLE),
    ("from,to,cens / 5,5,0 / 9,9,1", "--column censored=cens", SINGLE),
    ("time,failed,event / 5,1,Left / 9,0,Right", "--column status=event", [(0, 5, 1), (9, INF, 1)]),
]


@pytest.mark.parametrize(("table", "options", "expected"), DOUBTFUL)
def test_the_error_gives_the_option_that_reads_the_table(table, options, expected):
    with pytest.raises(ConfigError, match=re.escape(options)):
        read(table)
    assert rows(read(table, columns=dict(choice.split("=") for choice in shlex.split(options)[1::2]))) == expected


def weibull(table):
    lives = read(table)
    columns = {"from": lives.lower, "to": lives.upper, "count": lives.count}
    return jaxrel.fit(columns, "weibull").best.parameters


def test_kinds_of_censoring_and_counts_change_the_fit():
    table = "from,to,event,count / 1,1,Left,3 / 1,2,Interval,4 / 2,3,Interval,5 / 3,3,Right,188"
    assert read(table).failures == 12
    assert weibull(table) == pytest.approx({"shape": 1.3045, "scale": 25.327}, rel=1e-4)
    table = "time,n / 40,5 / 42,20 / 44,60 / 46,90 / 48,30 / 50,4"
    assert read(table).units == 209
    assert weibull(table)["shape"] == pytest.approx(24.99, abs=0.005)


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ("id,time,failed / A,300,1 / A,520,1 / A,700,0 / B,410,1 / B,650,1 / B,760,0", "add up over its repairs"),
        ("Engine,time / 7,300 / 8,410 / 7,520 / 8,650", "add up over its repairs"),
        ("Asset,installed,removed / A,2020-01-01,2021-01-01 / A,2020-01-01,2022-01-01", "add up over its repairs"),
        ("time,failed,status / 5,1,Running / 9,0,Running / 7,1,Failed", "'status' looks like a status and disagrees"),
        ("time,failed,Stück / 5,1,1 / 6,1,1 / 9,0,40", "--column count="),
        ("No.,time,size / 101,5,4.5 / 107,9,6", "may be the number of units"),
        ("n,time / 1,5 / 2,9 / 3,7", "number of the row"),
        ("id,time,failed / A,300,1 / A,220,1 / A,180,0 / B,410,1", None),
        ("id,entry,time,failed / A,0,300,1 / A,300,520,0", None),
        ("Asset,installed,removed / A,2020-01-01,2021-01-01 / A,2021-01-01,2023-01-01", None),
        ("time,voltage / 6.1,26 / 1500,26 / 17.2,30", None),
    ],
)
def test_warnings(table, warning):
    warnings = read(table).warnings
    assert len(warnings) == (warning is not None)
    assert all(warning in text for text in warnings)


def test_notes_say_what_was_assumed():
    assert "'voltage'" in read("time,voltage / 6.1,26 / 1500,26 / 17.2,30").notes[-1]
    assert read("hours,event / 5,1 / 9,0").notes == ("reading 'hours' as time, 'event' as failed",)
    assert "--column failed=censored" in read("time,censored / 5,0 / 9,1").notes[0]


def test_a_masked_cell_is_empty():
    for ends in ([5.0, 99.0], ["5", "99"]):
        assert rows(jaxrel.fit({"from": [5, 9], "to": np.ma.array(ends, mask=[0, 1])}).lives) == SINGLE
    with pytest.raises(ConfigError, match="row 1: no value for failed"):
        jaxrel.fit({"time": [5, 9], "failed": np.ma.array([True, True], mask=[0, 1])})


ASSETS = "Asset,Install Date,Failure Date / P-101,2019-03-04,2021-07-19 / P-102,2019-05-20,"
DAYS = [(868, 868, 1), (956, INF, 1)]  # up to the end of 2021


@pytest.mark.parametrize(
    "table",
    [
        ASSETS,
        "installed,removed / 04/03/2019,19/07/2021 / 20/05/2019,",
        "INSTALL_DATE,FailureDate / 3/4/2019 12:00 AM,7/19/2021 0:00 / 5/20/2019,NULL",
        "Commissioned;Date of failure / 04.03.2019;19.07.2021 / 20.05.2019;31.12.9999",
        'installed,failed / 4-Mar-2019,"July 19, 2021" / 20 May 2019,',
        "installed,removed / 20190304,20210719 / 20190520,",
        "Start,End,Status / 2019-03-04T01:00+01:00,2021-07-19T00:00Z,Failed / 2019/5/20,,",
        "installed,removed,reason / 2019-03-04,2021-07-19,Failure / 2019-05-20,2021-12-31,PM",
        workbook(
            ["Installed", "Removed"],
            [datetime.date(2019, 3, 4), datetime.date(2021, 7, 19)],
            [datetime.date(2019, 5, 20)],
        ),
    ],
    ids=lambda table: table if isinstance(table, str) else "workbook",
)
def test_dates(table):
    lives = read(table, until="2021-12-31")
    assert (rows(lives), lives.unit, lives.warnings) == (DAYS, "days", ())


def test_dates_in_memory_and_units():
    dates = {"in": pd.to_datetime(["2019-03-04", "2019-05-20"]), "out": pd.to_datetime(["2021-07-19", None])}
    columns = {"installed": "in", "removed": "out"}
    found = jaxrel.fit(pd.DataFrame(dates), columns=columns, until=datetime.date(2021, 12, 31), unit="hours")
    assert found.best.parameters["mean"] == pytest.approx(24 * (868 + 956))
    assert read("hours / 48", unit="days").lower == pytest.approx([2])


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (ASSETS, {}, "line 3: .*--until"),
        (ASSETS, {"until": "2020-01-01"}, "line 2: .*after --until"),
        (ASSETS, {"until": "03/04/2022"}, "until: .*ambiguous"),
        (ASSETS, {"until": "2022-01-01", "unit": "km"}, "not 'km'"),
        ("installed,removed / 01/02/2019,03/04/2021", {}, "line 2, installed: .*ambiguous"),
        ("installed,removed / 13/02/2019,03/14/2021", {}, "month first"),
        ("installed,removed / 2019-02-30,2021-01-01 / 2019-01-01,2021-01-01", {}, "line 2, installed: .*not a date"),
        ("installed,removed / 2021-01-01,2019-01-01", {}, "before it was installed"),
        ("installed,removed,failed / 2019-01-01,,1", {"until": "2022-01-01"}, "no date for removed"),
        ("installed,failure date,status / 2019-01-01,2020-01-01,Active", {}, "status of a survivor"),
        ("installed,failure date,removal date / 2019-01-01,2020-01-01,", {}, "could be removed"),
        ("installed,removed,reason / 2019-01-01,2020-01-01,leak / 2019-01-01,2020-02-01,PM", {}, "may say which"),
        ("hours / 5", {"until": "2022-01-01"}, "until is for dates"),
        ("hours / 5", {"columns": {"time": "huors"}}, "did you mean 'hours'"),
        ("hours / 5", {"columns": {"hours": "time"}}, "no column of a table of lives"),
        ("time,s / 5,1 / 9,0", {"columns": {"failed": "s:2"}}, "no row has '2'"),
        ("time,unit / 5,h / 9,days", {}, "units differ"),
        ("from,to,event / 1,2,Left", {}, "left-censored"),
        ("time,event / 1,Interval", {}, "needs the columns from and to"),
    ],
)
def test_faults(table, options, cause):
    with pytest.raises(ConfigError, match=cause):
        read(table, **options)


@pytest.mark.parametrize("shape", [0.05, 0.5, 2, 12, 100])
@pytest.mark.parametrize(("ages", "failed"), [([900, 900, 900], [1, 0, 0]), ([900, 340, 410, 500], [1, 1, 1, 1])])
def test_a_given_shape_has_a_closed_form(shape, ages, failed):
    """The chi-squared interval is exact for records that stop at a failure."""
    ages, failures = np.array(ages), sum(failed)
    found = jaxrel.fit({"time": ages, "failed": failed}, shape=shape)
    total = ((ages / 900) ** shape).sum()
    assert found.best.parameters == pytest.approx({"shape": shape, "scale": 900 * (total / failures) ** (1 / shape)})
    ends = (np.array(found.intervals["weibull"]["scale"]) / 900) ** shape
    assert ends == pytest.approx(total / stats.gamma.ppf([0.95, 0.05], failures), rel=0.01)


def test_the_command_line(tmp_path, capsys):
    path, page = tmp_path / "lives.csv", tmp_path / "page.html"
    path.write_text("a,b,c\n1000,0,23\n")
    command = ["fit", str(path), "--column", "time=a", "--column", "failed=b", "--column", "count=c", "--shape", "2"]
    assert main([*command, "--json"]) == 0
    found, scale = json.loads(capsys.readouterr().out), 1000 * math.sqrt(23 / math.log(10))
    assert (found["scale_at_least"], found["mean_at_least"]) == pytest.approx((scale, scale * math.gamma(1.5)))
    path.write_text("a,b,c\n1000,0,23\n400,1,1\n")
    assert main([*command, "-o", str(page)]) == 0
    assert "shape = 2.0\n" in capsys.readouterr().out
    assert "was given" in page.read_text("utf-8")
    for bad in (["--column", "time"], ["--column", "time=b"], ["--shape", "0"], ["--family", "gamma"]):
        assert main([*command, *bad]) == 2


def test_a_time_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lives.csv").write_text("in,out\n2019-03-04,2021-07-19\n2019-05-20,\n")
    config = """
        model = "vacation_standby"
        policy = { units = 1 }
        wear = { family = "exponential", mean = 9, repairable_share = 1 }
        [repair]
        family = "exponential"
        data = "lives.csv"
        until = 2021-12-31
        unit = "hours"
    """
    Path("bare.toml").write_text(config)
    with pytest.raises(ConfigError, match="columns = "):
        load_config("bare.toml")
    Path("a.toml").write_text(config + 'columns = { installed = "in", removed = "out" }')
    assert load_config("a.toml").fitted_times()["repair"].parameters["mean"] == pytest.approx(24 * (868 + 956))
    Path("b.toml").write_text('extends = "a.toml"\nrepair = { mean = 3 }')
    assert load_config("b.toml").sections.repair.mean == 3
    assert load_config("a.toml", {"repair.mean": 3}).sections.repair.mean == 3
