"""A study as cells of plain functions, and the running of one block of its replications."""
