"""The zarr store: its layout, what is done, and where it came from. See docs/store.md."""
