"""From a table of lives to the families that fit it, ranked, and a page about them."""

from jaxrel.analysis.fitting.ranking import Fit, fit

__all__ = ["Fit", "fit"]
