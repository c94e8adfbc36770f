"""A process shaped like observed series, and how far it is like them."""
