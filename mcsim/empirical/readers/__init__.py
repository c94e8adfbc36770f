"""Read time series from a user's file, in the form in which it was published.

The readers work out the layout, the dates and the number format for themselves. They log whatever
they leave out. Where a file is ambiguous they do not guess: they raise an error that names the row
and the flag that resolves it. docs/files.md describes this for users.

A *field* is one value in the file: a spreadsheet cell, or the text between two delimiters.

Start here:

series
    `read_series`, the entry point, which picks the target and the predictors.
welch_goyal
    The other entry point, a preset for Welch and Goyal's data on stock returns.
reader
    `Reader`, which runs the stages below.
options, fields, wording
    The user's flags, the shared types and errors, and lists for messages.

The stages, in order:

files, with text, fixed_width, workbooks and stata_parquet
    Turn a file of any format into rows of fields.
header, layout, table
    Find the header row and the table among titles and notes, and hold the table's columns.
stacked
    In a long-format file, which lists several series one below another, pick one or pivot them.
time_columns, dates, periods, timeline
    Find the dates, parse them, infer their frequency, and put the rows in time order.
numbers
    Turn fields into numbers.
transforms
    Take differences and logarithms.
sample
    Choose the rows and columns that can be used, given the missing values.
"""
