"""A site's side of monitoring."""
