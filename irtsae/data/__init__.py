"""Tables in, a checked Assessment out; example and simulated data."""
