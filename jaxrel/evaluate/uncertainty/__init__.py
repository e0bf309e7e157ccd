"""Statistics of the measures over uncertain inputs: the draws, their solves, and the estimators."""
