"""Starts a process for each site of a simulated run.

It loads the job's libraries once and, on Linux, forks, which saves each site some seconds. It reads
the sites' configs as one line of JSON, and stops them when its input closes or one of them fails.
"""

import gc
import json
import multiprocessing
import os
import sys
import threading
from importlib import import_module
from multiprocessing.connection import wait
from typing import Any

from ...client.network.config import SiteConfig
from ...client.network.participation import participate
from ...common.errors import FedcpError
from ...common.privacy.accounting import Spending
from ...common.privacy.noise import SecureNoise

__all__: list[str] = []


def _site(config: str, job: str) -> None:
    import_module(job)  # for a platform that cannot fork
    try:
        list(participate(SiteConfig.load(config)))
    except FedcpError as error:
        sys.exit(str(error))


def _main(modules: list[str]) -> None:
    for module in modules:
        import_module(module)
    SecureNoise(), Spending().epsilon(0.5)  # each loads a library, and draws nothing
    gc.freeze()  # or each site's collector would walk the libraries, and copy their pages
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    configs = json.loads(sys.stdin.readline())
    sites = [
        context.Process(target=_site, args=[path, modules[0]], daemon=True) for path in configs
    ]
    for site in sites:
        site.start()

    def stop_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        for site in sites:
            site.kill()

    threading.Thread(target=stop_with_parent, daemon=True).start()
    running = {site.sentinel: site for site in sites}
    while running:
        site = running.pop(wait(running)[0])
        site.join()
        if site.exitcode:
            sys.exit(f"a site ended with the status {site.exitcode}")


if __name__ == "__main__":
    _main(sys.argv[1:])
