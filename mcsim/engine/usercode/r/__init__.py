"""Running steps that are written in R, and named in a spec as "file.R:name".

Each R file is loaded into an `Rscript` process of its own, which then calls its functions on
request. That needs no compiler and no R package, one file's packages cannot mask another's, and a
crash of R does not end the Python process. The modules, in reading order:

    server.R        the program that the R process runs
    serialization   R's binary format, in which the two processes exchange values
    process         starts an R process, and exchanges messages with it
    arguments       converts Python's values for R
    values          converts R's values for Python
    functions       `RFunction`, which Python calls, and the files that its R process opens
    changes         which edits to R files affect a function

docs/glossary.md defines step and spec. `r_generator.py`, one folder up, seeds R's generator.
"""
