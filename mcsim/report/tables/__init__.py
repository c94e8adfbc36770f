"""Tables of summaries, as text, Markdown, LaTeX, HTML and CSV."""
