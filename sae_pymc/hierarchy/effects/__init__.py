"""The random terms of a formula: one small class for each kind.

A term states its parameters, its words, its matrix and its lines of PyMC. It names its precision,
which is in `sae_pymc.numerics.latent.structures` because array code may not import PyMC. Read
`term` first.
"""
