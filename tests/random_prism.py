"""Random PRISM models, each with a plain interpreter of its own that shares nothing with the reader."""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

CONSTANTS = {"a": 0.7, "b": 1.9}
ATOM = 11
# How tightly each operator binds, and what it does.
BINARY = {
    "=>": (1, lambda x, y: not x or y),
    "<=>": (2, operator.eq),
    "|": (3, operator.or_),
    "&": (4, operator.and_),
    "=": (6, operator.eq),
    "!=": (6, operator.ne),
    "<": (7, operator.lt),
    "<=": (7, operator.le),
    ">": (7, operator.gt),
    ">=": (7, operator.ge),
    "+": (8, operator.add),
    "-": (8, operator.sub),
    "*": (9, operator.mul),
    "/": (9, operator.truediv),
}
FUNCTIONS = {
    "min": min,
    "max": max,
    "floor": math.floor,
    "ceil": math.ceil,
    "round": lambda x: math.floor(x + 0.5),
    "pow": pow,
    "mod": operator.mod,
    "log": math.log,
}


class Term(NamedTuple):
    """An expression, written with as few brackets as its meaning allows."""

    text: str
    binding: int
    value: Callable

    def within(self, binding):
        return self.text if self.binding >= binding else f"({self.text})"


def number(value):
    return Term(str(value).lower(), ATOM, lambda _: value)


def name(word):
    return Term(word, ATOM, operator.itemgetter(word))


def binary(left, sign, right):
    binding, function = BINARY[sign]
    from_right = sign == "=>"
    text = f"{left.within(binding + from_right)} {sign} {right.within(binding + (not from_right))}"
    return Term(text, binding, lambda state: function(left.value(state), right.value(state)))


def call(function, *terms):
    text = f"{function}({', '.join(term.text for term in terms)})"
    return Term(text, ATOM, lambda state: FUNCTIONS[function](*(term.value(state) for term in terms)))


def choice(condition, first, second):
    text = f"{condition.within(1)} ? {first.within(1)} : {second.text}"
    return Term(text, 0, lambda state: (first if condition.value(state) else second).value(state))


class RandomModel:
    def __init__(self, rng):
        self.rng, self.discrete = rng, rng.random() < 0.5
        self.variables = {"g": (0, 1)} | {
            f"x{i}": (low := rng.randint(-2, 1), low + rng.randint(1, 3)) for i in range(3)
        }
        self.start = {variable: rng.randint(*bounds) for variable, bounds in self.variables.items()}
        self.modules = [[self.command(f"x{i}") for _ in range(rng.randint(2, 4))] for i in range(3)]
        actions = [None, *sorted({command[0] for module in self.modules for command in module})]
        self.rewards = [
            (rng.choice(actions), self.truth(1), binary(self.amount(2), "-", self.amount(1))) for _ in range(3)
        ]
        self.label = self.truth(3)

    def integer(self, depth):
        rng, kind = self.rng, self.rng.randrange(7) if depth else -1
        if kind < 1:
            return name(rng.choice(list(self.variables))) if rng.random() < 0.7 else number(rng.randint(0, 3))
        first, second = self.integer(depth - 1), self.integer(depth - 1)
        if kind < 3:
            return binary(first, rng.choice("+-*"), second)
        if kind == 3:
            return call(rng.choice(["floor", "ceil", "round"]), binary(first, "/", number(2)))
        if kind == 4:
            return call(rng.choice(["mod", "pow"]), first, number(rng.randint(2, 3)))
        if kind == 5:
            return call(rng.choice(["min", "max"]), first, second, Term("-1", 10, lambda _: -1))
        return choice(self.truth(depth - 1), first, second)

    def truth(self, depth):
        rng, kind = self.rng, self.rng.randrange(5) if depth else 0
        if kind < 2:
            return binary(self.integer(depth), rng.choice(["=", "!=", "!=", "<", "<=", ">", ">="]), self.integer(0))
        first = self.truth(depth - 1)
        if kind == 2:
            return Term(f"!{first.within(5)}", 5, lambda state: not first.value(state))
        return binary(first, rng.choice(["&", "|", "=>", "<=>", "="]), self.truth(depth - 1))

    def amount(self, depth):
        """Never negative, and 0 in some states."""
        rng, kind = self.rng, self.rng.randrange(7) if depth else -1
        if kind < 1:
            return rng.choice([*map(name, CONSTANTS), number(0.25), call("max", self.integer(1), number(0))])
        first, second = self.amount(depth - 1), self.amount(depth - 1)
        if kind < 3:
            return binary(first, rng.choice("+*"), second)
        if kind == 3:
            return binary(first, "/", binary(second, "+", number(1)))
        if kind == 4:
            return call(rng.choice(["min", "max", "pow"]), first, second)
        if kind == 5:
            return call("log", binary(first, "+", number(2)), binary(second, "+", number(2)))
        return choice(self.truth(1), first, second)

    def command(self, own):
        rng, action = self.rng, self.rng.choice(["", "", "s", "t"])
        weights = [self.amount(2) for _ in range(rng.randint(1, 2))]
        if self.discrete:
            chance = binary(weights[0], "/", binary(weights[0], "+", number(1)))
            weights = [chance, binary(number(1), "-", chance)] if len(weights) > 1 else [number(1)]
        updates = []
        for weight in weights:
            written = [variable for variable in (own, *["g"] * (not action)) if rng.random() < 0.8]
            updates.append((weight, {variable: self.in_range(variable) for variable in written}))
        return action, binary(self.truth(2), "|", self.truth(0)), updates

    def in_range(self, variable):
        low, high = self.variables[variable]
        moved = binary(self.integer(2), "+", name(variable))
        return binary(call("mod", moved, number(high - low + 1)), "+", Term(str(low), 10, lambda _: low))

    def text(self):
        def declared(variable):
            return "{} : [{}..{}] init {};".format(variable, *self.variables[variable], self.start[variable])

        lines = ["dtmc" if self.discrete else "ctmc", f"global {declared('g')}"]
        lines += [f"const double {constant} = {value};" for constant, value in CONSTANTS.items()]
        for index, module in enumerate(self.modules):
            lines += [f"module m{index}", declared(f"x{index}")]
            for action, guard, updates in module:
                changes = [" & ".join(f"({key}'={new.text})" for key, new in news.items()) for _, news in updates]
                parts = [f"{one[0].text} : {change or 'true'}" for one, change in zip(updates, changes, strict=True)]
                lines.append(f"[{action}] {guard.text} -> {' + '.join(parts)};")
            lines.append("endmodule")
        lines += [f'label "some" = {self.label.text};', 'rewards "earned"']
        for action, guard, value in self.rewards:
            lines.append(f"{'' if action is None else f'[{action}]'} {guard.text} : {value.text};")
        lines += ["endrewards", *(f'rewards "{key}" true : {key}; endrewards' for key in self.variables)]
        return "\n".join(lines) + "\n"

    def step(self, state, constants):
        """From a state: the weight of each state that follows, the reward, and whether the label holds."""
        values = dict(zip(self.variables, state, strict=True)) | constants
        enabled = [[command for command in module if command[1].value(values)] for module in self.modules]
        together = [(command,) for module in enabled for command in module if not command[0]]
        for action in "st":
            sharing = [i for i, module in enumerate(self.modules) if any(command[0] == action for command in module)]
            if sharing:
                together += itertools.product(*([one for one in enabled[i] if one[0] == action] for i in sharing))
        weights, by_action = defaultdict(float), defaultdict(float, {None: 1.0})
        for commands in together:
            for updates in itertools.product(*(command[2] for command in commands)):
                weight = math.prod(one.value(values) for one, _ in updates) / (len(together) if self.discrete else 1)
                after = values | {key: new.value(values) for _, news in updates for key, new in news.items()}
                if weight:
                    weights[tuple(after[variable] for variable in self.variables)] += weight
                    by_action[commands[0][0]] += weight
        reward = sum(
            by_action[action] * one.value(values) for action, guard, one in self.rewards if guard.value(values)
        )
        return weights, reward, self.label.value(values)
