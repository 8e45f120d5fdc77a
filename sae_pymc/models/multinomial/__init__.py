"""Shares of several categories with covariates, as a chain of binomials. Read `hierarchy` first."""
