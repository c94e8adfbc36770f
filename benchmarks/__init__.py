"""mcsim beside its peers, and the framework's own costs. Run it with `make benchmark`."""

import os

for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):  # before numpy loads
    os.environ[f"{library}_NUM_THREADS"] = "1"
