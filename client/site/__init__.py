"""A site: its rows, its ledger, and the one way out."""
