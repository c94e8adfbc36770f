"""Users' series, from files as they are published. It stops at a doubt, and says what it omits.

files → rows of cells → table → timeline → numbers → transforms → sample → series
"""
