"""Where a sweep's sites come from: users' rows, or generators with known truth."""
