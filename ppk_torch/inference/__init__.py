"""From influence values and the posterior to averages, groups, projections and curves."""
