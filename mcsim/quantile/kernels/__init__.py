"""The kernels: the parts of the quantile-regression solver that numba compiles.

A function marked `@entry`, `@kernel` or `@inlined` is numba code. Python can call only an `@entry`.
When you edit numba code:

- Use loops, numbers, tuples, `math`, indexing, slices and other kernels. A kernel cannot allocate,
  so it has no lists, no new arrays and no arithmetic on whole arrays (use `vectors` instead).
- Kernels check nothing, so their Python callers must. An index out of range corrupts memory, and a
  division by 0 gives inf or nan. A test such as `not a < b` is also true for nan, unlike `a >= b`.
- Use no constant or helper from elsewhere in mcsim: it would be compiled in, and only an edit in
  this folder renews the cached machine code. The next fit then compiles for a minute.
- Reordering a sum changes the last bits of the fits. Assume that any constant can change the fits
  too, unless its comment says that it affects only speed.

docs/method.md explains the method, and `records` defines the terms that the modules share. Read the
modules in this order.

The data:
    records       the arrays and scalars that the kernels work on
    response      centring and scaling y
    design        centring, scaling and orthonormalising the predictors
    windows       opening the windows in turn, with one design for those that overlap closely

One fit:
    descent       an approximate solution, by coordinate descent on a smoothed loss
    basis         moving rows into and out of the basis
    free_edges    the directions in which a ridge penalty decides the solution
    screening     finding the rows that the next pivots can reach
    line_search   the ratio test, and the step along an edge
    finish        pivoting to the exact optimum
    gap           the formulas of the duality gap, which `large` uses too
    certificate   the final coefficients, and their duality gap
    fitting       these steps in order, from and to the user's units

The search for λ:
    path          following the exact l1 path from breakpoint to breakpoint
    search        keeping each criterion's best fit along a path or a grid
    sliding       moving to the next window without rebuilding the basis
    lower_bounds  bounds on the loss, which end a search early

What Python calls:
    entries       the loops over windows and quantiles

A separate method, for problems with many predictors:
    tableau       the simplex tableau and its pivot
    simplex       the simplex method on that tableau

Support:
    vectors       dot products and other linear algebra
    lanes         a SIMD type for numba
    memory        allocating the work arrays
    references    passing a named tuple by reference
    signals       letting Ctrl-C stop a kernel
    compiling     the decorators that compile kernels
    cache         keeping the machine code on disk
"""
