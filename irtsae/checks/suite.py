from irtsae.checks import applicable_checks as structure_checks  # noqa: F401  # MOVED
