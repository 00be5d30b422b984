"""From a checked sample to a fitted state: the two presets, L-BFGS and the grid."""
