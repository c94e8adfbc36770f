"""The numba kernels. They check nothing and allocate nothing: their callers do both.

Read those of the dense basis in this order:

    the data       records, response, design, windows
    one fit        descent, basis, free_edges, screening, line_search, finish, certificate, fitting
    the search     path, search, sliding, floors
    from Python    entries

`tableau` and `simplex` serve problems with many predictors. Beneath all lie `vectors`, `lanes`,
`memory`, `references`, `signals`, `compiling` and `cache`.
"""
