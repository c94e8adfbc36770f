"""The user's files: finding them, running them from a copy, and telling what an edit touches."""
