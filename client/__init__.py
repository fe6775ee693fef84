"""A site: its rows, its ledger, its answers and its finished calibration."""
