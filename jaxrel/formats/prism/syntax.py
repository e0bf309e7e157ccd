"""The grammar of the PRISM language, and the declarations that a text parses to."""

import functools
import re
from typing import Any

import lark

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.prism import tree
from jaxrel.formats.prism.tree import BOOL, DOUBLE, INT, Expression, Place, literal

# Operators bind as the PRISM manual lists them under "Expressions".
GRAMMAR = r"""
file: (model_type | constant | formula | label | "global" variable | module | renamed | rewards | initial)*
!model_type: "ctmc" | "stochastic" | "dtmc" | "probabilistic"
constant: ("const" [type] | old_type) NAME ["=" expression] ";"
!?type: "int" | "double" | "bool" | old_type
!?old_type: "rate" | "prob"
formula: "formula" NAME "=" expression ";"
label: "label" STRING "=" expression ";"
initial: "init" expression "endinit"
module: "module" NAME (variable | command)* "endmodule"
renamed: "module" NAME "=" NAME "[" NAME "=" NAME ("," NAME "=" NAME)* "]" "endmodule"
variable: NAME ":" (range | type) ["init" expression] ";"
range: "[" expression ".." expression "]"
command: action expression "->" (certain | update ("+" update)*) ";"
!action: "[" [NAME] "]"
certain: assignments
update: expression ":" assignments
assignments: "true" | assignment ("&" assignment)*
assignment: "(" PRIMED "=" expression ")"
!rewards: "rewards" [STRING] reward* "endrewards"
reward: [action] expression ":" expression ";"

?expression: implication | (implication "?" expression ":")+ implication -> choice
!?implication: equivalence | equivalence "=>" implication -> chain
!?equivalence: disjunction | disjunction ("<=>" disjunction)+ -> chain
!?disjunction: conjunction | conjunction ("|" conjunction)+ -> chain
!?conjunction: negation | negation ("&" negation)+ -> chain
!?negation: equality | "!" negation -> prefix
!?equality: relation | relation (("=" | "!=") relation)+ -> chain
!?relation: sum | sum (("<" | "<=" | ">" | ">=") sum)+ -> chain
!?sum: product | product (("+" | "-") product)+ -> chain
!?product: power | power (("*" | "/") power)+ -> chain
!?power: signed | atom ("^" signed)+ -> chain
!?signed: atom | "-" signed -> prefix
?atom: NUMBER -> number | truth | NAME -> name | STRING -> quoted | "(" expression ")"
     | NAME "(" expression ("," expression)* ")" -> call
!truth: "true" | "false"

PRIMED.2: /[A-Za-z_][A-Za-z0-9_]*[ \t]*'/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
NUMBER: /([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?/
STRING: /"[^"\n]+"/
%ignore /\s+/
%ignore /\/\/[^\n]*/
"""

_OTHER_MODELS = ("mdp", "nondeterministic", "pta", "pomdp", "popta", "ctmdp", "ma", "smg", "csg", "lts")
_UNSUPPORTED = {
    **{word: f"the model type is {word}, but only ctmc and dtmc are supported" for word in _OTHER_MODELS},
    **dict.fromkeys(("clock", "invariant"), "clocks are not supported, as only ctmc and dtmc are"),
    "^": "tools differ on what -a^b means; write (-a)^b or -(a^b)",
    "system": "system ... endsystem is not supported; without it, all modules synchronise on the actions they share",
}
_INTERVAL = re.compile(r"\[[^\[\];]*,[^\[\];]*\]")
_TOKENS = {"NAME": "a name", "NUMBER": "a number", "STRING": "a name in quotes", "PRIMED": "a variable with a prime"}
_TYPES = {None: INT, "int": INT, "bool": BOOL, "double": DOUBLE, "rate": DOUBLE, "prob": DOUBLE}
_OPERATORS = {"^": "pow", "-": "+"}


def parse_file(text: str, path: str) -> list[Any]:
    """The declarations, in the order of the file."""
    return _parse(text, "file", _Builder(path, numbered=True))


def parse_expression(text: str, key: str) -> Expression:
    """An expression that the config gives under `key`."""
    return _parse(text, "expression", _Builder(key, numbered=False))


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(GRAMMAR, parser="lalr", lexer="basic", start=["file", "expression"])


def _parse(text: str, start: str, builder: "_Builder") -> Any:
    try:
        return builder.transform(_parser().parse(text, start))
    except lark.UnexpectedCharacters as error:
        place, cause = builder.place(error), f"unexpected character {error.char!r}"
    except lark.UnexpectedToken as error:
        place, cause = builder.place(error), _unexpected(error, text)
    except lark.exceptions.VisitError as error:
        raise error.orig_exc from None
    raise ConfigError(f"{place}: {cause}")


def _unexpected(error: lark.UnexpectedToken, text: str) -> str:
    if error.token in _UNSUPPORTED and (error.token != "^" or "NUMBER" not in error.expected):
        return _UNSUPPORTED[error.token]
    start = error.token.start_pos or 0
    if error.token == "[" and "NUMBER" in error.expected and _INTERVAL.match(text, start):
        return "intervals of probabilities or rates are not supported; write a constant, and sweep it over the interval"
    if "NAME" in error.expected:
        # In `const rate = 1;` the word has passed for a type.
        word = "".join(text[:start].split()[-1:]) if error.token in ("=", ";") else str(error.token)
        if any(terminal.pattern.value == word for terminal in _parser().terminals if word.isalpha()):
            return f"unexpected {shorten(word)}, which is a reserved word of PRISM and cannot be a name"
    found = "the text ends too soon" if error.token.type == "$END" else f"unexpected {shorten(str(error.token))}"
    expected = error.expected - {"$END"}
    if "SEMICOLON" in expected and len(expected) > 4:
        return f"{found}; is a ';' missing before it?"
    words = sorted(_TOKENS.get(name) or repr(_parser().get_terminal(name).pattern.value) for name in expected)
    return f"{found}; expected {' or '.join(words)}" if 0 < len(words) <= 4 else found


class _Builder(lark.visitors.Transformer_NonRecursive):
    """One method for each rule of the grammar."""

    def __init__(self, source: str, numbered: bool) -> None:
        super().__init__(visit_tokens=False)
        self.source, self.numbered = source, numbered

    def place(self, token: Any) -> Place:
        return Place(self.source, token.line if self.numbered else 0)

    def file(self, parts: list) -> list:
        return parts

    def model_type(self, parts: list) -> tree.ModelType:
        return tree.ModelType(parts[0] in ("dtmc", "probabilistic"), self.place(parts[0]))

    def constant(self, parts: list) -> tree.Definition:
        kind, name, value = parts
        return tree.Definition("constant", str(name), _TYPES[kind], value, self.place(name))

    def formula(self, parts: list) -> tree.Definition:
        return tree.Definition("formula", str(parts[0]), "", parts[1], self.place(parts[0]))

    def label(self, parts: list) -> tree.Definition:
        return tree.Definition("label", parts[0][1:-1], BOOL, parts[1], self.place(parts[0]))

    def initial(self, parts: list) -> tree.InitialStates:
        return tree.InitialStates(parts[0], parts[0].place)

    def module(self, parts: list) -> tree.Module:
        variables = tuple(part for part in parts if isinstance(part, tree.Variable))
        commands = tuple(part for part in parts if isinstance(part, tree.Command))
        return tree.Module(str(parts[0]), variables, commands, self.place(parts[0]))

    def renamed(self, parts: list) -> tree.RenamedModule:
        renaming: dict[str, str] = {}
        for old, new in zip(parts[2::2], parts[3::2], strict=True):
            if old in renaming:
                self.place(old).fail(f"{old} is renamed twice")
            renaming[str(old)] = str(new)
        return tree.RenamedModule(str(parts[0]), str(parts[1]), renaming, self.place(parts[0]))

    def variable(self, parts: list) -> tree.Variable:
        name, kind, initial = parts
        if isinstance(kind, tuple):
            return tree.Variable(str(name), INT, kind, initial, self.place(name))
        if _TYPES[kind] == DOUBLE:
            self.place(name).fail(f"the variable {name} must have a range such as [0..5], or be bool or int")
        return tree.Variable(str(name), _TYPES[kind], (), initial, self.place(name))

    def range(self, parts: list) -> tuple:
        return tuple(parts)

    assignments = range

    def command(self, parts: list) -> tree.Command:
        (action, place), guard, *updates = parts
        updates = [tree.Update(weight or literal(1, place), assignments) for weight, assignments in updates]
        return tree.Command(action, guard, tuple(updates), place)

    def action(self, parts: list) -> tuple[str, Place]:
        return str(parts[1] or ""), self.place(parts[0])

    def certain(self, parts: list) -> tuple:
        return None, parts[0]

    update = range

    def assignment(self, parts: list) -> tree.Assignment:
        return tree.Assignment(parts[0].rstrip("' \t"), parts[1], self.place(parts[0]))

    def rewards(self, parts: list) -> tree.Rewards:
        return tree.Rewards((parts[1] or "")[1:-1], tuple(parts[2:-1]), self.place(parts[0]))

    def reward(self, parts: list) -> tree.Reward:
        action, place = parts[0] or (None, parts[1].place)
        return tree.Reward(action, parts[1], parts[2], place)

    def choice(self, parts: list) -> Expression:
        return Expression("?", tuple(parts), parts[0].place)

    def chain(self, parts: list) -> Expression:
        """Operators of one precedence, from left to right."""
        operator, arguments, place = "", [parts[0]], self.place(parts[1])
        if parts[1] == "^" and len(parts) > 3:
            place.fail("PRISM's parser and its manual differ on what a^b^c means; write (a^b)^c or a^(b^c)")
        for token, right in zip(parts[1::2], parts[2::2], strict=True):
            following = _OPERATORS.get(token, str(token))
            if operator and (following != operator or operator not in ("+", "*", "&", "|")):
                arguments = [Expression(operator, tuple(arguments), place)]
            operator = following
            arguments.append(self.prefix([token, right]) if token == "-" else right)
        return Expression(operator, tuple(arguments), place)

    def prefix(self, parts: list) -> Expression:
        return Expression("negate" if parts[0] == "-" else "!", (parts[1],), self.place(parts[0]))

    def number(self, parts: list) -> Expression:
        text, place = parts[0], self.place(parts[0])
        return Expression("literal", (), place, float(text), INT if text.isdigit() else DOUBLE)

    def truth(self, parts: list) -> Expression:
        return literal(parts[0] == "true", self.place(parts[0]))

    def name(self, parts: list) -> Expression:
        return Expression("name", (), self.place(parts[0]), str(parts[0]))

    def quoted(self, parts: list) -> Expression:
        return Expression("label", (), self.place(parts[0]), parts[0][1:-1], BOOL)

    def call(self, parts: list) -> Expression:
        name, *arguments = parts
        if name == "func" and arguments[0].operator == "name":
            return Expression("call", tuple(arguments[1:]), self.place(name), arguments[0].value)
        return Expression("call", tuple(arguments), self.place(name), str(name))
