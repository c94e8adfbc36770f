"""One run, from start to end: it joins an experiment, a store and a cluster."""
