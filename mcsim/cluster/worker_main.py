"""`dask worker ADDRESS ...`, listening only on the interface that leads to the scheduler.

Told nothing, Dask listens on all of them, and only the worker's own node knows which one it is.
"""

import sys

from distributed.cli.dask_worker import main
from distributed.comm import get_address_host_port
from distributed.utils import get_ip, get_ip_interface

if __name__ == "__main__":
    if "--interface" in sys.argv:
        try:
            get_ip_interface(sys.argv[sys.argv.index("--interface") + 1])
        except ValueError as error:
            sys.exit(f"worker_interface: {error}")
    else:
        sys.argv += ["--host", get_ip(*get_address_host_port(sys.argv[1]))]
    main()
