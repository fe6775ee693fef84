"""Each job's public settings, which the server and every site hold."""
