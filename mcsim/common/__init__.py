"""Reading and checking specs: TOML files, their expressions, and the code that they name."""
