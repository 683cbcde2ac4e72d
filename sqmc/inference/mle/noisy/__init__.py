"""The search for a maximum of a log-likelihood that has noise and no gradient."""
