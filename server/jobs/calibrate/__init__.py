"""The protocols of calibration. They choose queries and combine the answers, on any transport."""
