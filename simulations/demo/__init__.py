"""The demo: field sites of the Portal Project, each with its own mix of rodent species."""

from .portal import CREDIT, DemoSites, demo_sites, write_demo_data
from .run import run_demo

__all__ = ["CREDIT", "DemoSites", "demo_sites", "run_demo", "write_demo_data"]
