"""The records that hold one history of a plant. They lie in one block of memory, so a history is copied in one move.

The block begins with a `HEADER`, which has the offset of each section. Importing this does not import Numba.
"""

from enum import IntEnum

import numpy as np

NONE = -1  # as an index


class Family(IntEnum):
    EXPONENTIAL = 0
    WEIBULL = 1
    LOGNORMAL = 2
    GAMMA = 3
    FIXED = 4
    PHASES = 5


class ClockKind(IntEnum):
    """What it means when a clock runs out. The first two run on the plant's age, which stops while the plant does."""

    LIFE = 0
    MODE = 1
    JOB = 2
    DELIVERY = 3
    RESUPPLY = 4
    CREW = 5
    SHOCK = 6
    INSPECTION = 7
    CALENDAR = 8
    GRACE = 9
    SURVEY = 10


class NodeKind(IntEnum):
    LEAF = 0
    AT_LEAST = 1
    SUM = 2
    PRODUCT = 3
    MINIMUM = 4
    MAXIMUM = 5


class OccasionKind(IntEnum):
    """In the order in which they take place at one instant."""

    TEST = 0
    INSPECTION = 1
    OVERHAUL = 2


class CauseKind(IntEnum):
    LIFE = 0
    ALONE = 1
    COMMON = 2
    SHOCK = 3


# The tallies of the system, which come first. FIRST_OUTAGE counts the episodes of forcing that have an outage.
DOWN, OUTAGE, HAS_FAILED, OUTPUT, LOST_OUTPUT, FIRST_OUTAGE, SURVEYED, SURVEYED_DOWN, SURVEYED_LOSS, ELAPSED = range(10)
SYSTEM_TALLIES = 10
# Those of a group, a crew, a store and a block, counted from its `tally`. Those from CRITICAL on count surveys.
GROUP_DOWN, BOTH_DOWN, REPAIRED, REPLACED, SENT, INSPECTED, BOUGHT = range(7)
CRITICAL, CRITICAL_AND_DOWN, FATAL, REGAINED = range(7, 11)
GROUP_TALLIES = 11
BUSY, AWAY, VISITS = range(3)
SHELF, STOCKOUT, ORDERED = range(3)
BLOCK_DOWN, BLOCK_OUTAGE = range(2)


def _record(reals: str = "", words: str = "", integers: str = "", flags: str = "") -> np.dtype:
    kinds = (reals, "f8"), (words, "u8"), (integers, "i4"), (flags, "?")
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# Sections that change as a history goes on.
TOURNAMENT = _record("time", integers="clock")
CLOCK = _record("began ends limit", "stream", "kind owner detail phase bank place member")
BANK = _record(integers="first count")  # clocks of one kind; the `member`s of the first `count` are those that run
GROUP = _record(
    "fails_to_start scrap replace_at rate",
    "stream job_stream",
    "units running needed waiting hidden dormant preventive failed missing queued lives supplies clock resupply "
    "from_stage first_stage stages first_mode modes first_job jobs crew rank store node demand module tally",
    "pending down stopped",
)
STAGE = _record("capacity", integers="law count")
MODE = _record("rate beta chance", integers="group job shock hidden victims", flags="dormant tested")
JOB = _record(integers="group law queued", flags="preventive")
CREW = _record(
    words="stream",
    integers="size bank first_group groups queued hint threshold call_out vacation clock tally",
    flags="pending leaves away called",
)
STORE = _record(words="stream", integers="shelf bank law first_crew crews tally")
NODE = _record("value", integers="kind needed up first_child children first_parent parents", flags="watched stacked")
BLOCK = _record(integers="node tally", flags="down")
OCCASION = _record("every first due", integers="kind owner tally")
MODULE = _record(integers="failed first_cause causes first_group groups", flags="begun")
INTEGER = _record(integers="value")

# Sections that the copies of forcing do not need afresh.
TALLY = _record("value since total present forced")  # of a gauge's time average, or of an event's count
LAW = _record("mean shape scale power stretch", integers="family order first", flags="has_hazard")
SHOCK = _record(integers="law clock first_mode modes")
CAUSE = _record("chance cumulative hazard square", integers="kind owner module")
TERM = _record(integers="node module")  # of the top-level `and`
REAL = _record("value")

CHANGING = {
    "tournament": TOURNAMENT,
    "clock": CLOCK,
    "bank": BANK,
    "group": GROUP,
    "stage": STAGE,
    "mode": MODE,
    "job": JOB,
    "crew": CREW,
    "store": STORE,
    "node": NODE,
    "block": BLOCK,
    "occasion": OCCASION,
    "module": MODULE,
}
SECTIONS = CHANGING | {
    "tally": TALLY,
    "law": LAW,
    "shock": SHOCK,
    "cause": CAUSE,
    "term": TERM,
    "real": REAL,
    "index": INTEGER,  # the lists that other records point into
    "pending": INTEGER,  # the groups that an event has touched
    "stack": INTEGER,  # of nodes whose values have changed
}

HEADER = _record(
    "now age paused discount discount_factor full_output survey_gap "
    "weight window_end window_length spawn_time spawn_rate",  # the second line is for forcing
    " ".join(["salt stream events size changing_size", *(f"{name}_offset" for name in SECTIONS)]),
    " ".join(f"{name}_count" for name in SECTIONS)
    + " ageing_clocks ageing_leaves leaves up_node output_node first_backup backups grace grace_clock "
    "calendar_clock room touched crews_touched last_crew "
    "failed_group failed_shock record stretch_module modules_begun",
    "stops_when_down limited up down frozen blocks_changed outage_now had_outage",
)
