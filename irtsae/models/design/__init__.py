"""From the data to the model's arrays: terms, subgroups, groups, weights and context means."""
