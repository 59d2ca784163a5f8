"""The comparison of a model with its trace, as plots and as one page."""
