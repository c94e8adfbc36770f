"""A study as cells of plain functions, and the results that those functions return.

A *cell* is one combination of the study's settings, such as n=100, rho=0.5. A *step* is one
function call within a replication: the simulation, or one method.

grid        which cells a study has, and each cell's index in the store's arrays
design      the functions and arguments of each cell: `Study`, `Cell` and `Step`
binding     matches a function's arguments with a cell's factors and parameters
streams     the generator that each step receives as `rng`
returned    turns whatever a method returns into named arrays of numbers
tidy        does so for a table with one row for each term
layout      fits results of differing shapes into one array for each name
results     holds the results of many replications, for one method or for all methods together

docs/glossary.md defines study, replication, method and store.
"""
