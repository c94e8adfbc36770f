"""The solver for problems with many predictors, where the usual kernels would be slow.

The usual kernels are the compiled functions of `kernels.entries`. With p predictors they update a
square matrix of p + 1 rows, so a pivot (one simplex step) costs them about p². This package has two
faster methods. Both can be misled by ill-conditioned columns, so an answer is accepted only if its
duality gap is small. That gap bounds how far the answer's objective is above the optimum.

The package is plain Python and numpy. Read the modules in this order:

    walks      what `Solver` calls: takes each window through its penalties, and picks the method
    scaled     one window's scaled data, and the duality gap of a fit to them
    vertices   the simplex method on a tableau, for no penalty or an l1 penalty
    interior   an interior-point method, for a ridge penalty
    reduction  all other cases: the usual kernels, on an equivalent problem with fewer columns
"""
