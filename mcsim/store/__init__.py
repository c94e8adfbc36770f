"""The zarr store: its layout, what is done, and where it came from. docs/store.md has the format."""
