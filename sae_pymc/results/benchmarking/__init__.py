"""`Fit.benchmarked`: estimates that meet figures, and keep their uncertainty."""
