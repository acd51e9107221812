"""Running chains: on threads or a cluster, with progress shown and saved."""
