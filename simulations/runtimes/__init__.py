"""Runtimes wire the server and the sites together."""
