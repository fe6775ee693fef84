"""A trial federation: every party's folder, made on one machine."""
