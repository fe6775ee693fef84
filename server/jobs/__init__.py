"""Each job as the server does it: check, run the protocol, and report."""
