"""From the arguments of `learn_graph` to a checked `Study`, and the units of its priors."""
