"""The numba kernels. They check nothing and allocate nothing: `mcsim.quantile.solver` does both.

Read them in this order: `records`, `response`, `design`, `descent`, `basis`, `line_search`,
`finish`, `certificate`, `path`, `fitting`, `batch`. Beneath them lie `vectors`, `lanes`,
`references` and `compiling`.
"""
