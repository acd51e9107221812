"""The frequentist route, the comparison with it, and the simulation study."""
