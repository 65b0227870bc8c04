"""From a simulator to a surrogate in one call."""
