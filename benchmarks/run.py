"""Run the benchmarks, and print the tables of docs/performance.md."""

import argparse
import platform
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax
import optimisation
import processes
import reverse as reversing
import simulation as simulating
import solving
import wide
from matplotlib.figure import Figure
from peers import HAS_STORM
from timing import Ratio, apart, print_ratios, print_table


def peers() -> list[Ratio]:
    ratios = apart(solving.stationary, one_core=True) + apart(solving.cores) + apart(solving.transient, one_core=True)
    print_ratios(ratios)
    return [ratio for ratio in ratios if ratio.name.startswith(("Stationary", "Transient"))]


def cases() -> list[Ratio]:
    found = sorted(apart(solving.cases, one_core=True), key=lambda pair: -pair[1])
    ratios = [ratio._replace(name=f"{ratio.name}, {states:,} states") for ratio, states in found]
    print_ratios(ratios)
    return [ratio._replace(name=f"{ratio.name}, against splu") for ratio, states in found if states > 1000]


def wide_chains(folders: Sequence[Path]) -> None:
    paths = [path for folder in (wide.OWN, *folders) for path in sorted(folder.glob("*.toml"))]
    print_table(wide.HEADER, [row for path in paths if (row := apart(wide.row, path, one_core=True))])


def sweeps() -> None:
    header = ["Model", "Designs", "In memory, per s", "Process, per s", "Share", "Seconds beyond", "Peak MB"]
    print_table(header, apart(processes.sweeps, one_core=True))


def draws() -> None:
    header = ["Model", "Designs", "Draws", "Plain, solves per s", "With statistics", "Share"]
    print_table(header, apart(processes.draws, one_core=True))


def start() -> None:
    print_table(["What", "Seconds"], apart(processes.starting))


def optimum() -> None:
    print_table(["Figure", "Value"], [[name, f"{value:.3g}"] for name, value in optimisation.measure().items()])


def simulation() -> None:
    print_table(simulating.HEADER, apart(simulating.rows, one_core=True))
    if simulating.HAS_PEER:
        print_table(simulating.PEER_HEADER, apart(simulating.peer_rows, one_core=True))
    else:
        print('RePyability is left out: pip install ".[bench]"\n', flush=True)


def reverse() -> None:
    print_table(reversing.HEADER, apart(reversing.rows, one_core=True))


def device() -> None:
    print_ratios(apart(solving.device, one_core=True))


def plot(ratios: list[Ratio], path: str) -> None:
    figure = Figure((8, 0.9 + 0.36 * len(ratios)), layout="constrained")
    axes, names = figure.subplots(), [ratio.name.replace("`", "") for ratio in ratios]
    bars = axes.barh(names, [ratio.theirs / ratio.ours for ratio in ratios], color="#2b6cb0")
    axes.bar_label(bars, fmt="%.0f", padding=6)
    axes.set(xscale="log", xlim=(1, 1000), xlabel="jaxrel's designs per second over the peer's, on one core")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parts: dict[str, Callable[[], list[Ratio] | None]] = {
        part.__name__: part for part in (peers, cases, sweeps, draws, start, optimum, simulation, reverse, device)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    known = f"any of {', '.join(parts)} and wide, by default all; or a folder of PRISM configs, which adds to wide"
    parser.add_argument("parts", nargs="*", metavar="PART", help=known)
    parser.add_argument("--plot", metavar="FILE.png", help="draw the ratios of peers and cases")
    options = parser.parse_args()
    folders = [word for word in options.parts if word not in (*parts, "wide")]
    if unknown := [word for word in folders if not Path(word).is_dir()]:
        parser.error(f"no such part or folder: {', '.join(unknown)}")
    parts["wide"] = partial(wide_chains, list(map(Path, folders)))
    chosen = dict.fromkeys("wide" if word in folders else word for word in options.parts)
    print(f"{platform.platform()}, JAX {jax.__version__} on {apart(jax.default_backend)}")
    print("" if HAS_STORM else 'Storm is left out: pip install ".[bench]"\n', flush=True)
    ratios = [ratio for name in chosen or parts for ratio in parts[name]() or []]
    if options.plot:
        plot(ratios, options.plot)


if __name__ == "__main__":
    main()
