"""The breadth-first search, compiled once for all models: it interprets their guards and updates as tables.

Instructions and the loop share this file because Numba's cache notices a change only in a kernel's own file.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxrel.core.compiling import fragment, kernel


class Code(IntEnum):
    """An instruction is (code, result, left, right): three registers, but for a jump `right` is an instruction."""

    COPY_JUMP_IF_FALSE = 0
    COPY_JUMP_IF_TRUE = 1
    COPY_JUMP = 2
    EQUAL = 3
    UNEQUAL = 4
    LESS = 5
    AT_MOST = 6
    ADD = 7
    SUBTRACT = 8
    MULTIPLY = 9
    DIVIDE = 10
    MIN = 11
    MAX = 12
    POWER = 13
    LOG = 14
    MOD = 15
    FLOOR = 16
    CEIL = 17


class Stop(IntEnum):
    """Why the search returned. After any but a fault it can go on."""

    PAUSED = 0
    STATES_FULL = 1
    MOVES_FULL = 2
    CHOICES_FULL = 3
    FAULT = 4


EXPANDED, STATES, MOVES, CHOICES, FAULTY_INSTRUCTION = range(5)  # the entries of `Search.counts`
NO_MOVE, OUT_OF_RANGE = -1, -2  # in place of a choice's offset


class Tables(NamedTuple):
    """A model. A routine is (first instruction, end, result register); each `*_starts` bounds runs of the next kind."""

    instructions: np.ndarray
    registers: np.ndarray  # the variables come first
    fields: np.ndarray  # of each variable: its word in a state, its shift, its mask, and its least and greatest value
    party_starts: np.ndarray  # by action
    command_starts: np.ndarray  # by party
    update_starts: np.ndarray  # by command
    assignment_starts: np.ndarray  # by update
    guards: np.ndarray  # a routine for each command
    possible: np.ndarray  # a routine for each update: whether its weight can be other than 0
    assignments: np.ndarray  # a routine, and the variable


class Search(NamedTuple):
    """What has been found. A *choice* is an update of an enabled command, in an action that no party blocks.

    The offsets of one choice from each party add up to the number of the move that they make together.
    """

    counts: np.ndarray
    states: np.ndarray  # packed into words
    slots: np.ndarray  # a hash table of the states' numbers, at most half full; -1 is empty
    alternatives: np.ndarray  # by state: how many combinations of commands are enabled, or 0 if they make no move
    targets: np.ndarray  # by move
    choices: np.ndarray  # (state, update, offset)


class Scratch(NamedTuple):
    enabled: np.ndarray  # commands
    changes: np.ndarray  # of each choice that moves: the bits that it flips
    ranges: np.ndarray  # by party: where its enabled commands end, where its changes end, and the change now taken
    state: np.ndarray


@fragment
def _run(instructions: np.ndarray, registers: np.ndarray, counts: np.ndarray, at: int, end: int, result: int) -> float:
    while at < end:
        code, left, right = instructions[at, 0], registers[instructions[at, 2]], instructions[at, 3]
        into = instructions[at, 1]
        at += 1
        if code <= Code.COPY_JUMP:
            registers[into] = left
            if code == Code.COPY_JUMP or (left != 0) == (code == Code.COPY_JUMP_IF_TRUE):
                at = right
            continue
        other = registers[right]
        if code == Code.EQUAL:
            value = 1.0 if left == other else 0.0
        elif code == Code.UNEQUAL:
            value = 1.0 if left != other else 0.0
        elif code == Code.LESS:
            value = 1.0 if left < other else 0.0
        elif code == Code.AT_MOST:
            value = 1.0 if left <= other else 0.0
        elif code == Code.ADD:
            value = left + other
        elif code == Code.SUBTRACT:
            value = left - other
        elif code == Code.MULTIPLY:
            value = left * other
        elif code == Code.DIVIDE:
            value = left / other
        elif code == Code.MIN:
            value = np.minimum(left, other)
        elif code == Code.MAX:
            value = np.maximum(left, other)
        elif code == Code.POWER:
            value = left**other
        elif code == Code.LOG:
            value = np.log(left) / np.log(other)
        else:
            value = left % other if code == Code.MOD else np.floor(left) if code == Code.FLOOR else np.ceil(left)
            if (not other > 0 if code == Code.MOD else not math.isfinite(left)) and counts[FAULTY_INSTRUCTION] < 0:
                counts[FAULTY_INSTRUCTION] = at - 1
        registers[into] = value
    return registers[result]


@fragment
def _slot(states: np.ndarray, slots: np.ndarray, state: np.ndarray) -> int:
    """Where a state is in the hash table, or where it belongs. The mixing is Fibonacci hashing, with linear probing."""
    mixed = np.uint64(0)
    for word in range(len(state)):
        mixed = (mixed ^ np.uint64(state[word])) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    slot = int(np.int64(mixed >> np.uint64(32))) & (len(slots) - 1)
    while slots[slot] >= 0:
        word = 0
        while word < len(state) and states[slots[slot], word] == state[word]:
            word += 1
        if word == len(state):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def index_states(states: np.ndarray, slots: np.ndarray, count: int) -> None:
    """Enter the first `count` states into an empty hash table."""
    for number in range(count):
        slots[_slot(states, slots, states[number])] = number


@fragment
def _choose(tables: Tables, search: Search, scratch: Scratch, update: int, change: int) -> int:
    """Work out the bits that an update flips. Returns 0 if it makes a move, and otherwise why not."""
    code, registers, counts, fields = tables.instructions, tables.registers, search.counts, tables.fields
    routine = tables.possible[update]
    if _run(code, registers, counts, routine[0], routine[1], routine[2]) == 0:
        return NO_MOVE
    for word in range(len(scratch.state)):
        scratch.changes[change, word] = 0
    for assignment in range(tables.assignment_starts[update], tables.assignment_starts[update + 1]):
        routine = tables.assignments[assignment]
        value, field = _run(code, registers, counts, routine[0], routine[1], routine[2]), fields[routine[3]]
        if not field[3] <= value <= field[4] or value != np.floor(value):
            return OUT_OF_RANGE
        flipped = (int(value) - field[3]) ^ (int(registers[routine[3]]) - field[3])
        scratch.changes[change, field[0]] |= flipped << field[1]
    return 0


@fragment
def _fire(tables: Tables, search: Search, scratch: Scratch, parties: int) -> Stop:
    """Record the choices and the moves of an action whose enabled commands are in `scratch`."""
    counts, choices, ranges, source = search.counts, search.choices, scratch.ranges, search.counts[EXPANDED]
    first, changes, moves, blocked = counts[CHOICES], 0, 1, False
    for party in range(1, parties + 1):
        idle = True
        for command in scratch.enabled[ranges[party - 1, 0] : ranges[party, 0]]:
            for update in range(tables.update_starts[command], tables.update_starts[command + 1]):
                if counts[CHOICES] == len(choices):
                    return Stop.CHOICES_FULL
                outcome, choice = _choose(tables, search, scratch, update, changes), choices[counts[CHOICES]]
                offset = (changes - ranges[party - 1, 1]) * moves + (counts[MOVES] if party == 1 else 0)
                choice[0], choice[1], choice[2] = source, update, outcome if outcome else offset
                counts[CHOICES] += 1
                changes += outcome == 0
                idle &= outcome == NO_MOVE
        ranges[party, 1], ranges[party, 2] = changes, ranges[party - 1, 1]
        moves = min(moves * (changes - ranges[party - 1, 1]), len(search.targets) + 1)
        blocked |= idle
    if blocked:  # one party's rate is 0, so the others' updates never happen, in range or not
        for index in range(first, counts[CHOICES]):
            choices[index, 2] = NO_MOVE
    if counts[MOVES] + moves > len(search.targets):
        return Stop.MOVES_FULL
    state = scratch.state
    for _ in range(moves):
        for word in range(len(state)):
            bits = search.states[source, word]
            for party in range(1, parties + 1):
                bits ^= scratch.changes[ranges[party, 2], word]
            state[word] = bits
        slot = _slot(search.states, search.slots, state)
        if search.slots[slot] < 0:
            if counts[STATES] == len(search.states):
                return Stop.STATES_FULL
            for word in range(len(state)):
                search.states[counts[STATES], word] = state[word]
            search.slots[slot] = counts[STATES]
            counts[STATES] += 1
        search.targets[counts[MOVES]] = search.slots[slot]
        counts[MOVES] += 1
        for party in range(1, parties + 1):  # count on, with the first party as the lowest digit
            ranges[party, 2] += 1
            if ranges[party, 2] < ranges[party, 1]:
                break
            ranges[party, 2] = ranges[party - 1, 1]
    return Stop.PAUSED


@kernel
def expand(tables: Tables, search: Search, scratch: Scratch, until: int) -> Stop:
    """Expand states in order, up to number `until`. A state for which room runs out is left to be done again."""
    code, registers, counts, fields = tables.instructions, tables.registers, search.counts, tables.fields
    guards, enabled, ranges = tables.guards, scratch.enabled, scratch.ranges
    while counts[EXPANDED] < min(until, counts[STATES]):
        source, moves, choices, alternatives = counts[EXPANDED], counts[MOVES], counts[CHOICES], 0.0
        for index in range(len(fields)):
            bits = search.states[source, fields[index, 0]] >> fields[index, 1]
            registers[index] = (bits & fields[index, 2]) + fields[index, 3]
        for action in range(len(tables.party_starts) - 1):
            parties, found, combinations = 0, 0, 1.0
            for party in range(tables.party_starts[action], tables.party_starts[action + 1]):
                for command in range(tables.command_starts[party], tables.command_starts[party + 1]):
                    if _run(code, registers, counts, guards[command, 0], guards[command, 1], guards[command, 2]) != 0:
                        enabled[found] = command
                        found += 1
                combinations *= found - ranges[parties, 0]
                parties += 1
                ranges[parties, 0] = found
                if combinations == 0:
                    break
            stop = _fire(tables, search, scratch, parties) if combinations > 0 else Stop.PAUSED
            if stop != Stop.PAUSED:
                counts[MOVES], counts[CHOICES] = moves, choices
                return stop
            alternatives += combinations
        if counts[FAULTY_INSTRUCTION] >= 0:
            return Stop.FAULT
        search.alternatives[source] = alternatives if counts[MOVES] > moves else 0.0
        counts[EXPANDED] += 1
    return Stop.PAUSED
