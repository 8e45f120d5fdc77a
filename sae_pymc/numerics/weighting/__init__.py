"""Survey weights in a model of units, after You and Rao (2002).

The pseudo-posterior has two stages.

1. Each unit's likelihood is raised to the power `scaled_weights`. An area then enters through its
   weighted means and its effective size, which makes its estimate design-consistent.
2. Scaling within areas forgets the weights between them, and all of them where an area has one
   unit. So an `Adjustment`, which is one fixed affine map, moves the coefficients to the solution
   of the fully weighted estimating equation, gives them its sandwich covariance, and takes the
   change back out of the effects. Being affine, it fits in a PyMC model and under a benchmark.

`linear` and `counts` hold the two estimating equations. With equal weights the powers are 1 and the
map is the identity.
"""
