"""Controller tuning: structures, constraints, objectives and searches. The entry point is `tuner`."""
