"""From a checked sample to a fitted state, by the paper's model or the default one."""
