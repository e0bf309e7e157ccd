"""`jit` for functions that solve on a device, with the solvers' index tables as arguments of the compiled program.

JAX embeds whatever a primitive makes while it is lowered, and before 0.12 every array that a function closes over. The
compiler then copies and hashes megabytes of indices. So a `Graph` walks the function's jaxpr, expands each solve and
collects the large constants, or *tables*; and `replay` traces it once more with the tables taken from an argument.
This also tells each solve the device that the arguments are on, and how many neighbouring designs share it.

It matters for large chains. With JAX 0.10, the gradient of the vacation system with 6 units lowers to 0.9 MB of text in
place of 200 MB, and the process peaks at 1.0 GB in place of 1.5 GB. With 4 units, compiling takes as long either way.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Primitive, find_top_trace
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.core.backends import unoptimised_options
from jaxrel.core.jax_internals import without_dead_code
from jaxrel.linalg.devices import default_devices, describe
from jaxrel.solve.device import Target
from jaxrel.solve.sharding import unvarying

_LARGE = 2048  # bytes; a smaller table is cheaper as a constant than as an argument

# For each of our primitives, the function of a `Target`, its operands and its settings that writes it out.
EXPANSIONS: dict[Primitive, Callable[..., Any]] = {}

# JAX's primitives that are looked into, with the settings that hold their bodies. Any other is left as it is.
_BODIES = {
    "jit": ["jaxpr"],
    "remat2": ["jaxpr"],
    "closed_call": ["call_jaxpr"],
    "custom_jvp_call": ["call_jaxpr"],
    "scan": ["jaxpr"],
    "while": ["cond_jaxpr", "body_jaxpr"],
    "cond": ["branches"],
}

# Whether it is a `Graph` that has JAX drop dead code. JAX caches what is left, so this must be in its cache keys.
PRUNING = jax.make_user_context(False)


def without_tables(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A primitive's settings, less the tables that `primitive.with_tables` has added to them."""
    return {name: value for name, value in settings.items() if name != "tables"}


def digest(table: Any) -> tuple:
    table = np.ascontiguousarray(table)
    return table.shape, table.dtype, hashlib.sha256(table).digest()


def is_placed(leaf: Any) -> bool:
    """Whether an array, or the shape of one, is tied to its devices."""
    return leaf.committed if isinstance(leaf, jax.Array) else getattr(leaf, "sharding", None) is not None


class _Table(NamedTuple):
    """Stands for a large constant, by its place in `Graph.tables`."""

    number: int


class Body(NamedTuple):
    """A jaxpr, with the values of its constants, and the bodies of each equation that has to be rebuilt."""

    jaxpr: Any
    constants: dict[int, Any]  # by the identity of the variable or the literal
    rebuilt: dict[int, list["Body"]]

    @property
    def changed(self) -> bool:
        return bool(self.rebuilt) or any(isinstance(value, _Table) for value in self.constants.values())


class Graph:
    """Finds the solves and the tables of a traced function. Equal tables become one."""

    def __init__(self, target: Target) -> None:
        self.tables: list[np.ndarray] = []
        self._target = target
        self._numbers: dict[tuple, int] = {}
        self._known: dict[int, tuple[Any, Body]] = {}

    def body(self, closed: Any, pruned: bool = False) -> Body:
        if id(closed) not in self._known:
            jaxpr = getattr(closed, "jaxpr", closed)
            constants = dict(zip(map(id, jaxpr.constvars), getattr(closed, "consts", ()), strict=True))
            if pruned:
                jaxpr = _pruned(jaxpr)
            atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
            constants |= {id(atom): atom.val for atom in atoms if isinstance(atom, Literal)}
            used = {key: self._constant(constants[key]) for key in dict.fromkeys(map(id, atoms)) if key in constants}
            rebuilt = {
                place: bodies for place, each in enumerate(jaxpr.eqns) if (bodies := self._bodies_to_rebuild(each))
            }
            self._known[id(closed)] = closed, Body(jaxpr, used, rebuilt)
        return self._known[id(closed)][1]

    def expansion(self, expand: Callable[..., Any], types: Sequence[Any], settings: Mapping[str, Any]) -> Body:
        """The body of one of our primitives, for operands of these types."""
        function = partial(expand, self._target, **without_tables(settings))
        return self.body(jax.make_jaxpr(function)(*map(unvarying, types)), pruned=True)

    def _bodies_to_rebuild(self, equation: Any) -> list[Body]:
        if expand := EXPANSIONS.get(equation.primitive):
            return [self.expansion(expand, [atom.aval for atom in equation.invars], equation.params)]
        if "branches_platforms" in equation.params:
            return []
        held = [equation.params[name] for name in _BODIES.get(equation.primitive.name, ())]
        bodies = [self.body(one) for each in held for one in (each if isinstance(each, tuple) else [each])]
        return bodies if any(body.changed for body in bodies) else []

    def _constant(self, value: Any) -> Any:
        if not np.ndim(value) or value.size * value.dtype.itemsize < _LARGE or is_placed(value):
            return value
        table = np.ascontiguousarray(value)
        if (key := digest(table)) not in self._numbers:
            self._numbers[key] = len(self.tables)
            self.tables.append(table)
        return _Table(self._numbers[key])


def _pruned(jaxpr: Any) -> Any:
    """Without what no result needs, as `jit` would have it: unused solves, and unused gradients."""
    with PRUNING(True):
        return without_dead_code(jaxpr)


def replay(body: Body, tables: Sequence[Any], *arguments: Any) -> list[Any]:
    """Trace a body again, with `tables` in place of those that its graph found."""
    values = {key: tables[one.number] if isinstance(one, _Table) else one for key, one in body.constants.items()}
    values |= zip(map(id, body.jaxpr.invars), arguments, strict=True)
    for place, equation in enumerate(body.jaxpr.eqns):
        operands, primitive = [values[id(atom)] for atom in equation.invars], equation.primitive
        if place in body.rebuilt:
            results = _rebuild(equation, [partial(replay, each, tables) for each in body.rebuilt[place]], operands)
        else:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        values |= zip(map(id, equation.outvars), results, strict=True)
    return [values[id(atom)] for atom in body.jaxpr.outvars]


def _rebuild(equation: Any, bodies: list[Callable[..., list]], operands: list[Any]) -> list[Any]:
    """A loop, a choice or a call with other bodies."""
    settings = equation.params
    match equation.primitive.name:
        case "cond":
            return lax.switch(operands[0], bodies, *operands[1:])
        case "while":
            first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
            return lax.while_loop(
                lambda state: bodies[0](*operands[:first], *state)[0].any(),
                lambda state: _while_body(bodies, operands[:first], operands[first:second], state),
                operands[second:],
            )
        case "scan":
            inner = settings["jaxpr"]
            carried = sum(a.aval.ndim == b.ndim for a, b in zip(equation.outvars, inner.out_avals, strict=True))
            whole = sum(a.aval.ndim == b.ndim for a, b in zip(equation.invars, inner.in_avals, strict=True))

            def step(state: list, rows: list) -> tuple[list, list]:
                results = bodies[0](*operands[: whole - carried], *state, *rows)
                return results[:carried], results[carried:]

            how = {name: settings[name] for name in ("length", "reverse", "unroll")}
            state, stacked = lax.scan(step, operands[whole - carried : whole], operands[whole:], **how)
            return [*state, *stacked]
    return bodies[0](*operands)


def _while_body(bodies: list[Callable[..., list]], of_test: list, of_body: list, state: list) -> list[Any]:
    """One turn of a loop. Under `vmap` the test has an answer for each design, and those that have ended stay."""
    (going,), following = bodies[0](*of_test, *state), bodies[1](*of_body, *state)
    if not going.ndim:
        return following
    return [
        jnp.where(lax.expand_dims(going, range(going.ndim, old.ndim)), new, old)
        for new, old in zip(following, state, strict=True)
    ]


def tracing() -> bool:
    """Whether this is inside a transformation."""
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is not find_top_trace(())


class Program:
    """A compiled function of arrays. With a `mesh` of one axis, it is given each device's share of their rows."""

    def __init__(
        self,
        function: Callable[..., Any],
        compiler_options: Mapping[str, Any] | None = None,
        sharing: int | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        self._function, self._sharing, self._mesh = function, sharing, mesh
        self._options = dict(compiler_options) if compiler_options else None
        self._made: dict[Any, tuple[Any, list[Any]]] = {}

    def __call__(self, *arguments: Any) -> Any:
        if tracing():
            return self._function(*arguments)
        with jax.disable_jit(False):
            compiled, tables = self._for(arguments)
            return compiled(tables, *arguments)

    def lower(self, *arguments: Any) -> Any:
        """As `jax.jit(function).lower`. The program's first argument is the list of its tables."""
        compiled, tables = self._for(arguments)
        return compiled.lower(tables, *arguments)

    def _for(self, arguments: tuple) -> tuple[Any, list[Any]]:
        leaves, tree = jax.tree.flatten(arguments)
        placed = [leaf.sharding for leaf in leaves if is_placed(leaf)]
        devices = self._mesh.devices.flat if self._mesh else placed[0].device_set if placed else default_devices()
        device = next(iter(devices))
        key = (tree, tuple(map(jax.typeof, leaves)), device, tuple(placed))
        if key not in self._made:
            compiled, tables = self._make(arguments, Target(describe(device), self._sharing))
            sharding = NamedSharding(self._mesh, PartitionSpec()) if self._mesh else placed[0] if placed else None
            if isinstance(sharding, NamedSharding):
                sharding = NamedSharding(sharding.mesh, PartitionSpec())
            if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
                return compiled, [jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=sharding) for one in tables]
            self._made[key] = compiled, jax.device_put(tables, sharding)
        return self._made[key]

    def _make(self, arguments: tuple, target: Target) -> tuple[Any, list[np.ndarray]]:
        if mesh := self._mesh:
            arguments = jax.tree.map(
                lambda rows: jax.ShapeDtypeStruct((rows.shape[0] // mesh.size, *rows.shape[1:]), rows.dtype), arguments
            )
        traced, results = jax.make_jaxpr(self._function, return_shape=True)(*arguments)
        graph = Graph(target)
        body = graph.body(traced, pruned=True)

        def run(tables: Sequence[jax.Array], given: tuple) -> Any:
            return jax.tree.unflatten(jax.tree.structure(results), replay(body, tables, *jax.tree.leaves(given)))

        if mesh:
            rows = PartitionSpec(*mesh.axis_names)
            run = jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False)
        return jax.jit(lambda tables, *given: run(tables, given), compiler_options=self._options), graph.tables


def jit(function: Callable[..., Any], compiler_options: Mapping[str, Any] | None = None) -> Program:
    """Compile a function as `jax.jit` does, but hand the solvers' schedules to the program as arguments.

    It is for the outermost function on the XLA back end: inside another transformation it only calls the function.

    Args:
        function: of arrays, or of trees of them, given by position.
        compiler_options: as for `jax.jit`.

    Returns:
        The compiled function, which also has `lower`.

    Examples:
        >>> import jax, jaxrel, numpy
        >>> system = jaxrel.load("configs/pumps.toml")
        >>> batch = jaxrel.jit(jax.vmap(lambda life: system.stationary({"life": life}, ["availability"])))
        >>> round(float(batch(numpy.array([60.0, 90.0]))["availability"][1]), 4)
        0.959
    """
    return Program(function, compiler_options)


def compiled(function: Callable[..., Any], on_cpu_kernel: bool) -> Callable[..., Any]:
    """For a function that is seldom run. Around the CPU kernel it has no schedules, and is not worth optimising."""
    return jax.jit(function, compiler_options=unoptimised_options()) if on_cpu_kernel else Program(function)
