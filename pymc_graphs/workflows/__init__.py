"""From a user's tables to a result: reading, auditing, building a model, and running it."""
