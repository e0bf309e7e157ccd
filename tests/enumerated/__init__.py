"""The six systems again, one state at a time, in plain Python. Nothing here uses jaxrel.

Each takes a config as a dict of plain numbers, with times given as matrices.
"""

from enumerated.continuous import ReplacementStandby, VacationStandby, VacationUnit
from enumerated.discrete import CrewStandby, InspectedUnit, KOutOfN

SYSTEMS = {
    "vacation_standby": VacationStandby,
    "vacation_unit": VacationUnit,
    "replacement_standby": ReplacementStandby,
    "inspected_unit": InspectedUnit,
    "crew_standby": CrewStandby,
    "k_out_of_n": KOutOfN,
}


def enumerate_states(config):
    return SYSTEMS[config["model"]](config).tabulate()
