"""The one door for a user's table: reading, labels, checks and the audit."""
