"""Warn when a store was computed with a design that differs from its experiment's TOML file.

`mcsim compare` and `mcsim report` compare a store's estimates with reference estimates, such as a
paper's. The references apply to the experiment as its file describes it, but the store may come
from a run that changed the experiment with `--set`.
"""

from contextlib import suppress

from mcsim.engine.store.store import Store
from mcsim.errors import InputError
from mcsim.experiment.keys import locate_experiment, read_table, resolve_keys, spec_to_json

# The "design" is these keys of the experiment. No others are compared.
_DESIGN_KEYS = ("dgp", "forecast", "parameters", "methods")


def design_mismatch_warning(store: Store) -> str:
    """Return a warning if the store's design differs from its file's, or else an empty string."""
    manifest = store.manifest
    with suppress(InputError):  # the file may no longer exist
        path = locate_experiment(manifest.source)
        file_spec = spec_to_json(resolve_keys(read_table(path), path, {}), path)
        changed = [key for key in _DESIGN_KEYS if file_spec.get(key) != manifest.spec.get(key)]
        if changed:
            return (
                f"{store.path} differs from {manifest.source} in {', '.join(changed)}, so "
                "the reference values may belong to another design"
            )
    return ""
