"""The values that pass between the server and the sites."""
