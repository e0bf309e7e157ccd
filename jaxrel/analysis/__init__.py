"""Reading results: labelled data, the best designs, and reports. pandas, xarray and matplotlib load only when used."""

from jaxrel.analysis.results import Results, open_results

__all__ = ["Results", "open_results"]
