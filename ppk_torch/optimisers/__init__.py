"""The likelihood's gradient over chunks of regions, L-BFGS, and the paper's grid."""
