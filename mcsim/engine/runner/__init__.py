"""Processes that run the user's code, and their keepers, which can time and kill them."""
