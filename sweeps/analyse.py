"""Analyse the main job's results: the best designs, the price of availability, and a picture.

jaxrel sweep configs/vacation_sweep.toml -o results.h5
python sweeps/analyse.py results.h5 sweep.png
"""

import argparse

import xarray as xr
from matplotlib.figure import Figure
from pandas import DataFrame

import jaxrel

SHOWN = ["policy.units", "policy.threshold", "a", "b", "profit_rate", "availability"]


def plot(grid: xr.Dataset, front: DataFrame, best: DataFrame) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    rates, designs = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    star = {"marker": "*", "markersize": 15, "color": "black", "markeredgecolor": "white", "linestyle": ""}

    policy = {name: best[name].item() for name in ("policy.units", "policy.threshold")}
    profit = grid["profit_rate"].sel(policy).transpose("b", "a")
    mesh = rates.pcolormesh(profit["a"], profit["b"], profit, vmin=profit.quantile(0.2).item(), shading="gouraud")
    figure.colorbar(mesh, label="profit rate", extend="min")
    rates.plot(best["a"], best["b"], **star)
    rates.set(xscale="log", yscale="log", xlabel="vacation rate a", ylabel="vacation rate b")
    rates.set_title("The best policy: {} units, threshold {}".format(*policy.values()))
    rates.minorticks_off()
    for axis in (rates.xaxis, rates.yaxis):
        axis.set_ticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])

    profitable = grid[["availability", "profit_rate"]].to_dataframe().query("profit_rate > 0")
    for (units, threshold), cloud in profitable.groupby(list(policy)):
        name = f"{units} units, threshold {threshold}"
        designs.scatter(cloud["availability"], cloud["profit_rate"], s=2, alpha=0.6, linewidths=0, label=name)
    designs.scatter(front["availability"], front["profit_rate"], s=4, color="black", linewidths=0, label="Pareto front")
    designs.plot(best["availability"], best["profit_rate"], **star)
    designs.set(xlabel="availability", ylabel="profit rate")
    designs.set_title(f"Profitable designs: {len(profitable):,} of {grid['profit_rate'].count():,}")
    designs.legend(markerscale=4, frameon=False, fontsize=9)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Analyse a sweep of configs/vacation_sweep.toml.")
    parser.add_argument("results", nargs="?", default="results.h5")
    parser.add_argument("picture", nargs="?", default="sweep.png")
    options = parser.parse_args()

    with jaxrel.open_results(options.results) as results:
        best = results.best("profit_rate", top=5)
        front = results.pareto("profit_rate", "availability")
        grid = results.to_xarray()

    print("The most profitable designs:", best[SHOWN].to_string(), sep="\n")
    print("\nThe best profit rate of each policy:", grid["profit_rate"].max(["a", "b"]).to_pandas(), sep="\n")
    print("\nWhat more availability costs:", front[SHOWN].iloc[:: max(1, len(front) // 8)].to_string(), sep="\n")
    plot(grid, front, best.head(1)).savefig(options.picture, dpi=130)
    print(f"\nwrote {options.picture}")


if __name__ == "__main__":
    main()
