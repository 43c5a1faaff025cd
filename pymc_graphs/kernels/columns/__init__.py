"""The column sweeps of the continuous priors."""
