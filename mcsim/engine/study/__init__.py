"""A study as cells of plain functions, and the results that they give."""
