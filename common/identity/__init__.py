"""Who is who: the sites' keys, the roster that lists them, and the server's certificate."""
