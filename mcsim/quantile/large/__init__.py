"""Problems with many predictors, where the kernels' square basis would cost too much.

`walks` takes each window through its penalties. `vertices` and `interior` are fast but trust the
columns' conditioning, so an answer of theirs counts only once `scaled` has proved it. `narrowing`
does the rest.
"""
