"""Protocols choose queries and combine the answers. They know nothing of transport."""
