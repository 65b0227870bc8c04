"""A GP whose prior mean is a committee of small networks, for runs at any points."""
