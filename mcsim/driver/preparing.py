"""What a store must become to hold an experiment, and whether it may."""

import platform
import warnings
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from .. import __version__
from ..errors import InputError
from ..experiment.checked import CheckedExperiment
from ..specs.files import suggestion
from ..store.manifest import Manifest, root_attributes
from ..store.pieces import WHOLE, Share
from ..store.revisions import Request, Revision, latest_revision
from ..store.store import Store, is_there
from ..study.layout import Layout
from .vetting import check_summaries


def draft_manifest(experiment: CheckedExperiment) -> Manifest:
    """All but the shapes of the results, which show as they come."""
    study = experiment.study
    draft = Manifest(
        name=experiment.name,
        source=experiment.source,
        spec=experiment.record(),
        seed=study.seed,
        common_random_numbers=study.common_random_numbers,
        factors=study.factors,
        methods=study.methods,
        reps=experiment.spec.reps,
        block=0,
        steps=experiment.steps,
        layout=Layout.unknown(len(study.cells), len(study.methods)),
        versions=[],
    )
    draft.check_size()
    return draft


def store_for(
    experiment: CheckedExperiment, path: Path, request: Request, share: Share = WHOLE
) -> Store:
    """The store as this experiment would see it. Nothing is written."""
    wanted = draft_manifest(experiment)
    for name in request.redo:
        if name not in wanted.methods:
            raise InputError(
                f"--redo: there is no method {name!r}. {suggestion(name, wanted.methods)}"
            )
    if not is_there(path):
        return Store(path, Revision.first(wanted, 1).granting(request), share)
    latest = latest_revision(path, Manifest.of(root_attributes(path), path / "zarr.json"))
    try:
        revision = latest.revised(path, wanted, request)
    except InputError:
        old = Store(path)
        if old.manifest.layout.has_successes or old.damaged:  # failures alone are not worth keeping
            raise
        revision = Revision.first(wanted, latest.number + 1).granting(request)
    store = Store(path, replace(revision, number=max(revision.number, 1)), share)
    store.manifest.check_size()
    is_known = all(map(all, store.manifest.layout.sightings))
    if is_known and revision.manifest.spec != latest.manifest.spec:
        check_summaries(experiment, store.manifest)
    return store


def own_versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "dask", "zarr", "xarray", "scikit-learn")
    now = {"mcsim": __version__, "python": platform.python_version(), "machine": platform.machine()}
    return now | {package: version(package) for package in packages}


def warn_of_new_versions(store: Store, now: dict[str, str]) -> None:
    earlier = store.manifest.versions
    if earlier and not any(now.items() <= each.items() for each in earlier):
        changed = [
            f"{k} {earlier[-1].get(k)} to {v}" for k, v in now.items() if v != earlier[-1].get(k)
        ]
        message = f"since {store.path} was last written, versions changed: {', '.join(changed)}"
        warnings.warn(message, stacklevel=2)
