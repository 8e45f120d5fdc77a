"""Charts and maps of a fit."""
