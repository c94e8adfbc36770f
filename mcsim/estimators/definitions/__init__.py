"""The definitions of the estimators, one in each file.

Each is a subclass of `EstimatorDefinition`, and has a line in `mcsim.estimators.registry`.
`penalised` and `concave` are not estimators, but base classes that several of them share.
"""
